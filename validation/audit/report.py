"""Print what the audit found, and say whether it passed."""

from collections import Counter

from validation.audit.judge import Outcome

# Refusing everything would otherwise pass.
MOST_REFUSED = 0.05
COLUMNS = [Outcome[name] for name in ("RIGHT", "WARNED", "REFUSED", "WRONG")] + [
    Outcome[name] for name in ("ABOVE", "FALSE", "CRASH", "HANG")
]


def entry(record, least):
    """The model, and each of its findings that is at least as bad as ``least``."""
    lines = [
        f"{record.worst.outcome.name} {record.family}:{record.index} ({record.seconds:.2f} s)",
        f"    {record.call}",
    ]
    for finding in record.findings:
        if finding.outcome >= least:
            note = " [with a warning]" if finding.warned else ""
            lines.append(f"    {finding.outcome.name.lower()}{note}: {finding.detail}")
    return "\n".join(lines)


def table(records, families):
    heads = [c.name if c > Outcome.REFUSED else c.name.lower() for c in COLUMNS]
    rows = [["family", "models", *heads, "certified", "engine s", "oracle s"]]
    groups = {name: [r for r in records if r.family == name] for name in families}
    for name, group in {**groups, "all": records}.items():
        counts = Counter(record.worst.outcome for record in group)
        rows.append(
            [
                name,
                str(len(group)),
                *(str(counts[column] or ".") for column in COLUMNS),
                str(sum(record.certified for record in group)),
                f"{sum(record.seconds for record in group):.1f}",
                f"{sum(record.oracle_seconds for record in group):.1f}",
            ]
        )
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join(
        "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in rows
    )


def conclusion(records):
    """Whether the audit passed, and a sentence on why."""
    worst = [record.worst for record in records]
    faults = sum(finding.outcome > Outcome.REFUSED for finding in worst)
    refused = sum(finding.outcome == Outcome.REFUSED for finding in worst) / len(worst)
    wrong = [finding.warned for finding in worst if finding.outcome == Outcome.WRONG]
    passed = not faults and refused <= MOST_REFUSED
    return passed, (
        f"{'Passed' if passed else 'FAILED'}: {faults} of {len(worst)} models at fault; "
        f"{sum(wrong)} of {len(wrong)} wrong numbers came with a warning; "
        f"{refused:.1%} refused, of {MOST_REFUSED:.0%} allowed."
    )
