"""SBML and Antimony: what each part becomes, and what is refused."""

import math
import pickle
import sys

import pytest

import mesolve as ms
from mesolve._files.sbml import documents
from tests.cli.command import run

libsbml = documents.libsbml()
L2 = 'xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"'
L3 = 'xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"'
MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'
TAGS = {"reaction": "Reactions", "species": "Species", "assignmentRule": "Rules"}
TAGS |= {"rateRule": "Rules", "algebraicRule": "Rules"}
ORDER = "Fun Uni Com Spe Par Ini Rul Con Rea Eve"


def formula(text):
    if text.startswith("<"):
        return MATH.format(text)
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(text)).partition("?>")[2]


def species(id, start='initialAmount="0"', amounts="true", boundary="false"):
    flags = f'hasOnlySubstanceUnits="{amounts}" boundaryCondition="{boundary}"'
    return f'<species id="{id}" compartment="cell" {start} {flags} constant="false"/>'


def parameter(id, value=None, constant="true"):
    given = "" if value is None else f'value="{value}"'
    return f'<parameter id="{id}" {given} constant="{constant}"/>'


def reaction(scheme, law, id="r", local=""):
    """As in "2 A => B", with -> if it is reversible."""
    sides = ""
    for tag, side in zip(
        ("Reactants", "Products"), scheme.replace("=", "-").split("->"), strict=True
    ):
        terms = [["1", *term.split()][-2:] for term in side.split("+") if term.strip()]
        listed = "".join(
            f'<speciesReference species="{name}" stoichiometry="{many}" constant="true"/>'
            for many, name in terms
        )
        sides += listed and f"<listOf{tag}>{listed}</listOf{tag}>"
    local = local and f"<listOfLocalParameters>{local}</listOfLocalParameters>"
    law = f"<kineticLaw>{formula(law)}{local}</kineticLaw>"
    return f'<reaction id="{id}" reversible="{str("->" in scheme).lower()}">{sides}{law}</reaction>'


def rule(id, text):
    return f'<assignmentRule variable="{id}">{formula(text)}</assignmentRule>'


def initial(id, text):
    return f'<initialAssignment symbol="{id}">{formula(text)}</initialAssignment>'


def function(id, text):
    return f'<functionDefinition id="{id}">{formula(f"lambda({text})")}</functionDefinition>'


def event(id, trigger, more="", persistent="true", held="false", **values):
    settings = "".join(
        f'<eventAssignment variable="{name}">{formula(text)}</eventAssignment>'
        for name, text in values.items()
    )
    return (
        f'<event id="{id}" useValuesFromTriggerTime="true"><trigger initialValue="{held}" '
        f'persistent="{persistent}">{formula(trigger)}</trigger>{more}'
        f"<listOfEventAssignments>{settings}</listOfEventAssignments></event>"
    )


def sbml(*parts, model=""):
    """With a compartment of size 2, and the amounts A = 4 and B = 0."""
    cell = '<compartment id="cell" size="2" constant="true"/>'
    lists = {}
    for part in (cell, species("A", 'initialAmount="4"'), species("B"), *parts):
        tag = part[1:].replace(">", " ").split()[0]
        lists.setdefault(TAGS.get(tag, f"{tag[0].upper()}{tag[1:]}s"), []).append(part)
    tags = sorted(lists, key=lambda tag: ORDER.index(tag[:3]))
    body = "".join(f"<listOf{tag}>{''.join(lists[tag])}</listOf{tag}>" for tag in tags)
    return f"<sbml {L3}><model {model}>{body}</model></sbml>"


@pytest.fixture
def read(tmp_path):
    def read(text, name="model.xml", encoding="utf-8"):
        (tmp_path / name).write_text(text, encoding)
        return ms.load(tmp_path / name)

    return read


@pytest.fixture
def load(read):
    return lambda *parts, **more: read(sbml(*parts, **more))


def rates(model, **state):
    values = {**model.parameters, **model.start, "t": 0, **state}
    return [float(jump.rate.evaluate(values)) for jump in model._process.jumps]


DECAY = sbml(parameter("k", 0.5), reaction("A => B", "k * A"))
DECAY_MODEL = ms.Model(
    start={"A": 4, "B": 0}, jumps=[({"A": -1, "B": 1}, "k * A")], parameters={"cell": 2, "k": 0.5}
)
CONSTANTS = [parameter(name, value) for name, value in {"kf": 3, "kr": 5, "p": 0.25}.items()]


@pytest.mark.parametrize(
    ("name", "encoding"), [("m.xml", "utf-8"), ("m.SBML", "utf-16"), ("m", "cp1252")]
)
def test_sbml_gives_a_plain_model(read, name, encoding):
    text = f'<?xml version="1.0" encoding="{encoding}"?>\n<!-- µ -->{DECAY}'
    assert read(text, name, encoding) == DECAY_MODEL


def test_level_2_with_its_defaults(read):
    model = read(f"""<sbml {L2}><model>
        <listOfCompartments><compartment id="cell" size="2"/></listOfCompartments>
        <listOfSpecies><species id="X" compartment="cell" initialConcentration="3"/></listOfSpecies>
        <listOfReactions><reaction id="r">
          <listOfReactants><speciesReference species="X"/></listOfReactants>
          <kineticLaw>{formula("k * X")}
            <listOfParameters><parameter id="k" value="5"/></listOfParameters></kineticLaw>
        </reaction></listOfReactions>
        <listOfEvents><event><trigger>{formula("X < 1")}</trigger><listOfEventAssignments>
          <eventAssignment variable="X">{formula("4")}</eventAssignment>
        </listOfEventAssignments></event></listOfEvents></model></sbml>""")
    assert (model.start, model.jumps) == ({"X": 6}, (({"X": -1}, "r_k * (X / cell)"),))
    assert model.events == (("X / cell < 0.999999999999996", {"X": "4 * cell"}, False),)


def test_antimony_with_a_submodel(read):
    text = """// nuclear import
        model step(S, P)
          S -> P; k * S
          k = 1/2
        end
        model *whole()
          one: step(A, B); A = 4; B = 0
        end"""
    model = read(text, "model.txt")
    assert (model.start, model.parameters) == ({"A": 4, "B": 0}, {"one_k": 0.5})
    assert model.jumps == (({"A": -1, "B": 1}, "one_k * A"),)


@pytest.mark.parametrize("name", ["m.xml", "m.ant", "m.txt", "m"])
def test_toml_loads_under_any_name(read, name):
    assert read('# A -> B\n"format" = 1\ngrowth = 2', name) == ms.Polymer(growth=2)


@pytest.mark.parametrize(("name", "text"), [("m.toml", DECAY), ("m.txt", "format = 1\n# ->\nx =")])
def test_faults_of_toml_are_reported_as_such(read, name, text):
    with pytest.raises(ms.ModelError, match=r"Invalid (statement|value)"):
        read(text, name)


def test_the_command_line(tmp_path):
    (tmp_path / "m.xml").write_text(DECAY)
    result = run(f"steady --model {tmp_path / 'm.xml'}")
    assert (result.code, "mean B" in result.out) == (0, True), result.err


def test_without_the_extra(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(ms.ModelError, match=r"pip install 'mesolve\[sbml\]'"):
        read(DECAY)


def test_names_that_clash(load):
    ids = ["t", "t_", "and", "start", "until", "exp", "min", "r_k"]
    law = "".join(f"<ci>{id}</ci>" for id in [*ids, "k"])
    model = load(
        *(parameter(id, 2) for id in [*ids, "k"]),
        reaction(
            "=> B", f"<apply><times/>{law}</apply>", local='<localParameter id="k" value="3"/>'
        ),
    )
    assert set(model.parameters) == {"cell", "t__", "and_", "k", "r_k_", *ids} - {"t", "and"}
    assert rates(model) == [2**8 * 3]
    assert rates(model.replace(t__=1, start=1, until=1, exp=1, k=9, r_k_=1)) == [2**4]


def test_replace_reaches_rules_initial_assignments_and_the_start(load):
    model = load(
        species("C", 'initialConcentration="1.5"', amounts="false"),
        parameter("n", 3),
        parameter("twice"),
        parameter("flux", constant="false"),
        initial("twice", "2 * n"),
        initial("B", "twice + C * cell"),
        rule("flux", "twice * C"),
        reaction("C =>", "flux"),
    )
    assert (model.start, rates(model)) == ({"A": 4, "B": 9, "C": 3}, [9])
    changed = pickle.loads(pickle.dumps(model)).replace(n=5).replace(cell=4)
    assert (changed.start, rates(changed)) == ({"A": 4, "B": 16, "C": 6}, [15])
    own = {"A": 1, "B": 1, "C": 1}
    assert model.replace(start=own).replace(n=7).start == own
    with pytest.raises(ms.ModelError, match=r"initial amount of B.* is 3\.5"):
        model.replace(n=0.25)
    with pytest.raises(ms.ModelError, match="unknown parameter 'twice'"):
        model.replace(twice=1)


def test_a_constant_computed_from_the_start_pins_it(load):
    model = load(parameter("total"), initial("total", "A"), reaction("=> B", "total"))
    assert rates(model.replace(start={"A": 4, "B": 7}), A=0) == [4]
    with pytest.raises(ms.ModelError, match="total is computed from the start of A"):
        model.replace(start={"A": 5, "B": 0})


def test_boundary_species_and_rules_can_be_asked_for(load):
    model = load(
        species("S", 'initialAmount="3"', boundary="true"),
        species("F", 'initialAmount="0.5"', boundary="true"),
        species("Y", "", amounts="false"),
        rule("Y", "A + 1"),
        reaction("A + S + F => B", "A * S * F"),
    )
    law = ms.evolve(model, [1])[0]
    left = 4 * math.exp(-1.5)
    assert [law.mean(q) for q in "ASFY"] == pytest.approx([left, 3, 0.5, 2 * (left + 1)])


def test_conversion_factors_follow_their_parameter(load):
    model = load(parameter("c", 2), reaction("A => B", "A"), model='conversionFactor="c"')
    assert ms.steady_state(model).mean("B") == pytest.approx(4)
    assert ms.first_passage(model, "A == 0").mean() == pytest.approx(1 / 4 + 1 / 2)
    assert ms.first_passage(model.replace(c=4), "A == 0").mean() == pytest.approx(1 / 4)


def test_other_units_warn(load):
    with pytest.warns(UserWarning, match="'A' has the unit 'mole'"):
        load(reaction("A =>", "A"), model='substanceUnits="mole"')


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("(A^2)^0.5 + 2^-A + -A^2 + (-A)^2 + 2^A^2", 4 + 1 / 16 + 2**16),
        ("A - (A - 1) + A / (A / 2) / 4", 1.5),
        ("root(3, 2 * A) + sqrt(A) + log(2, A) + log10(25 * A) + ln(A)", 8 + math.log(4)),
        ("floor(-A / 3) + 10 * ceil(A / 3) + factorial(3)", 24),
        ("9 + quotient(-7, A) + rem(-7, A) + 10 * rem(7, -A)", 35),
        ("tan(A) + cot(A) - sec(A) * csc(A) + tanh(A) * cosh(A) / sinh(A) + tanh(A * 999)", 2),
        ("xor(A > 1, A > 2, A > 3) + implies(A < 0, false) + (1 < A < 3) + !(A == 4)", 2),
        ("min(A, 3, 9) * max(A, 1) * pi * exponentiale", 12 * math.pi * math.e),
        ("piecewise(1 / B, B > 0, 7)", 7),
        (
            "piecewise(ln(B) + sqrt(B - 1) + B^-1.5 + exp(999 * A), B > 0, 1 / A, A > 0, 1 / B)",
            0.25,
        ),
        ("piecewise(piecewise(1 / B, A > 0, 2), B > 0, 3)", 3),
        ("floor(log10(250 * A)) + ceil(0.6 * A / 0.1 / 8) + rem(0.3, 0.1) + 0.1 * (B > 0)", 6),
        ("(33 / 1.1 >= 7.5 * A) + (33 / 1.1 == 7.5 * A) + (5.25 * A / 0.7 > 30) + (A / 3 > 1)", 3),
        ("piecewise(5, A > 0)", 5),
        ("piecewise(5, A < 0)", math.nan),
        ("choose(B > 0, 1 / B) + choose(A, 2)", 4),
    ],
)
def test_formulas(load, text, expected):
    model = load(function("choose", "B, A, piecewise(A, B, 2)"), reaction("=> B", text))
    assert rates(model) == pytest.approx([expected], rel=1e-13, nan_ok=True)


def test_a_piecewise_in_time(load):
    model = load(reaction("=> B", "piecewise(1 / time, time > 1, 2)"))
    assert ms.evolve(model, [3]).mean("B") == pytest.approx([2 + math.log(3)])


@pytest.mark.parametrize(
    ("scheme", "law", "expected"),
    [
        ("A -> B", "kf * A", [12]),
        ("A -> B", "(1 - p) * kf * A", [9]),
        ("2 A ->", "kf * A * (A - 1) / 2", [18]),
        ("A -> B", "cell * (kf * A - kr * B)", [24, 20]),
        ("A -> B", "-kr * B + (1 - p) * kf * A", [9, 10]),
        ("A -> B", "kf * (A - B) / (2 + A + B)", [1.5, 0.75]),
        ("A + A -> B", "kf * A * (A - 1) / 2 - kr * B", [18, 10]),
        ("A -> B", "piecewise(kf * A - kr * B, A > 1, 0)", [12, 10]),
        ("-> B", "cell * (kf - kr * B)", [6, 20]),
        ("A => B", "kf * A - kr * B", [2]),
        ("A -> 2 A", "ln(2) / kf * A", [math.log(2) / 3 * 4]),
        ("A ->", "-ln(p) * A", [math.log(4) * 4]),
        ("-> B", "kf * (1 + sin(time))", [3]),
        ("A -> 2 A", "kf * (1 - p * cos(time)) * A", [9]),
        ("A -> B", "kf * (1 + sin(time)) * A - kr * B", [12, 10]),
        ("A -> B", "(V + 55) / (V + 60) * A - kr * B", [8, 10]),
    ],
)
def test_reversible_laws(load, scheme, law, expected):
    model = load(*CONSTANTS, parameter("V", -65), reaction(scheme, law))
    assert rates(model, B=2) == expected
    forward, *others = (change for change, _ in model.jumps)
    assert all(other == {name: -step for name, step in forward.items()} for other in others)


@pytest.mark.parametrize(
    ("scheme", "law"),
    [
        ("-> B", "kf * (1 - B)"),
        ("-> B", "kf - kf * B"),
        ("A -> 2 A", "kf * A * (1 - A / kr)"),
        ("A -> 2 A", "(kr - kf) * A"),
        ("A -> 2 A", "(kr - kf + p * sin(time)) * A"),
        ("2 A ->", "kf * A^2 - kr * A"),
        ("A -> B", "kf * A * (9 - B)"),
        ("A -> B", "max(0, kf * A - kr * B)"),
        ("A -> B", "ln(A / B)"),
        ("A -> B", "-kr * B"),
    ],
)
def test_reversible_laws_with_no_single_reading(load, scheme, law):
    with pytest.raises(ms.ModelError, match="reaction 'r': it is reversible"):
        load(*CONSTANTS, reaction(scheme, law))


def test_a_negative_constant_cannot_hide_a_backward_rate(load):
    model = load(*CONSTANTS, reaction("A -> B", "kf * A + kr * B"))
    with pytest.raises(ms.ModelError, match=r"kr is negative.*'r'"):
        model.replace(kr=-1)
    with pytest.raises(ms.ModelError, match=r"sin\(t\) is negative"):
        load(*CONSTANTS, reaction("A -> B", "kf * A + kr * B * sin(time)"))


@pytest.mark.parametrize(
    ("first", "second", "doses"),
    [
        ("time == 1", "time == 3", 2),
        ("time > 1 && time < 4", "time >= 3 && time < 4", 2),
        ("time == 1 || time == 4", "2 == time", 3),
        ("rem(time, 2.4) == 0", "rem(time, 2.4) >= 1 && rem(time, 2.4) < 2", 5),
        ("A <= 4", "A > 4", 1),
        ("time == 1 || time == 3", "time > 3", None),
        ("time < 1", "time >= 0", None),
        ("rem(time, 2) == 0", "rem(time, 3) == 1", None),
        ("time < 1", "A > 1", None),
    ],
)
def test_doses_that_cannot_coincide(load, first, second, doses):
    events = event("e", first, B="B + 1"), event("f", second, B="B + 1")
    if doses:
        assert ms.evolve(load(*events), [5]).mean("B").tolist() == [doses]
    else:
        with pytest.raises(ms.ModelError, match="may be due together"):
            load(*events)


def test_a_concentration_after_its_compartment_is_resized(read):
    parts = species("X", 'initialAmount="20"', "false"), parameter("c", None, "false")
    parts += rule("c", "X"), reaction("X =>", "cell * X"), event("e", "time > 1", cell="4")
    model = read(sbml(*parts).replace('size="2" constant="true"', 'size="2" constant="false"'))
    expected = [10 * math.exp(-0.5), 5 * math.exp(-2)]
    assert ms.evolve(model, [0.5, 2]).mean("c") == pytest.approx(expected, rel=1e-9)


def test_events_set_species_and_parameters(load):
    model = load(
        parameter("k", 1, "false"),
        parameter("when", 2),
        reaction("=> B", "k"),
        event("up", "time >= 1", k="10", B="B + 5"),
        event("down", "time >= when", k="0.5", B="B + 5"),
    )
    assert ms.evolve(model, [0.5, 1, 4]).mean("B") == pytest.approx([0.5, 6, 22])
    assert ms.evolve(model.replace(when=0.5, k=2), [2]).mean("B") == pytest.approx([21.25])
    with pytest.raises(ms.ModelError, match="'up' and event 'down' may be due together"):
        model.replace(when=1)


@pytest.mark.parametrize(("held", "expected"), [("false", 9), ("true", 0)])
def test_a_trigger_that_holds_at_the_start(load, held, expected):
    model = load(event("e", "A > 1", held=held, B="9"))
    assert ms.evolve(model, [1]).mean("B") == pytest.approx([expected])


def test_priorities_that_cannot_matter(load):
    priority = f"<priority>{formula('1')}</priority>"
    model = load(event("e", "A > 5", priority, A="3"), event("f", "A < 2", priority, A="4"))
    assert [values for _, values, *_ in model.events] == [{"A": 3}, {"A": 4}]


FREE = parameter("k", 1, "false")
REFUSED = {
    "rate rule for 'k'": [FREE, f'<rateRule variable="k">{formula("1")}</rateRule>'],
    "algebraic rule 'sum'": [f'<algebraicRule id="sum">{formula("A - 4")}</algebraicRule>'],
    "constraint 'c'": [f'<constraint id="c">{formula("A < 9")}</constraint>'],
    "species 'C': its initial amount is 0.5": [species("C", 'initialAmount="0.5"')],
    "species 'C': its initial amount is -1": [species("C", 'initialAmount="-1"')],
    "species 'C': it has no initial": [species("C", "")],
    "reaction 'r': it changes 'B' by 0.5": [reaction("=> 0.5 B", "1")],
    "reaction 'r': it uses delay": [reaction("=> B", "delay(A, 1)")],
    "reaction 'r': it uses rate_of": [reaction("=> B", "rateOf(A)")],
    "reaction 'r': it uses factorial": [reaction("=> B", "factorial(A)")],
    "reaction 'r': divide cannot take 1": [reaction("=> B", "<apply><divide/><cn>1</cn></apply>")],
    "reaction 'r': it names 'k'": [reaction("=> B", "k")],
    "reaction 'r': it changes 'B', which": [rule("B", "A"), reaction("=> B", "1")],
    "reaction 'r': it has no kinetic law": ['<reaction id="r" reversible="false"/>'],
    "parameter 'k': it has no value": [parameter("k"), reaction("=> B", "k")],
    "'k' is defined in terms of itself": [FREE, rule("k", "k + 1")],
    "'f' is defined in terms of itself": [function("f", "x, f(x)"), reaction("=> B", "f(A)")],
    "'A' is defined twice": [parameter("A", 1)],
    "event 'e': it has a delay": [event("e", "A > 5", f"<delay>{formula('1')}</delay>", A="0")],
    "event 'e': its trigger reads both": [event("e", "time > A", A="0")],
    "event 'e': the value .* reads the time": [event("e", "A > 5", A="time")],
    "event 'e': the amount .* is 0.5": [event("e", "A > 5", A="0.5")],
    "parameter 'k': an event sets it from the state": [FREE, event("e", "A > 5", k="A")],
    "an event sets 'k' from its own value": [FREE, event("e", "A > 5", k="2 * k")],
    "needs the value of A": [event("e", "A > 5", A="0"), event("f", "A > 5", B="A")],
    "not persistent": [event("e", "A > 5", A="0"), event("f", "A > 5", "", "false", B="1")],
    "priorities matter": [
        event("e", "A > 5", B="1"),
        event("f", "A > 5", f"<priority>{formula('1')}</priority>", B="2"),
    ],
    "more than 1000 symbols": [
        function("f0", "x, x + x"),
        *(function(f"f{i + 1}", f"x, f{i}(f{i}(x))") for i in range(40)),
        reaction("=> B", "f40(A)"),
    ],
    "nested too deeply": [
        *(parameter(f"k{i}", 1, "false") for i in range(400)),
        *(rule(f"k{i}", f"k{i + 1}") for i in range(399)),
    ],
    "nested more than 200": [reaction("=> B", "<apply><abs/>" * 50_000 + "</apply>" * 50_000)],
    "more than 4000 elements": [reaction("=> B", f"<apply><plus/>{'<pi/>' * 50_000}</apply>")],
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_name_their_cause(load, message):
    with pytest.raises(ms.ModelError, match=f"model.xml: .*{message}"):
        load(*REFUSED[message])


COMP = 'xmlns:c="http://www.sbml.org/sbml/level3/version1/comp/version1" c:required="true"'
BAD_FILES = {
    "DOCTYPE": ("m.xml", f'<!DOCTYPE sbml [<!ENTITY e SYSTEM "other.txt">]>{DECAY}'),
    "requires the package .*comp": ("m.xml", DECAY.replace("<sbml", f"<sbml {COMP}")),
    "'r': it is marked as fast": (
        "m.xml",
        DECAY.replace("version2", "version1")
        .replace('version="2"', 'version="1"')
        .replace("reversible", 'fast="true" reversible'),
    ),
    "not valid XML": ("m.xml", DECAY[:-9]),
    "not valid SBML": ("m.xml", DECAY.replace("listOfReactions", "listOfReaction")),
    "begins with <html>": ("m.xml", "<html/>"),
    "limit is 10,000,000": ("m.xml", DECAY + " " * 10_000_000),
    "would open another file": ("m.ant", 'import "other.ant"'),
    "not valid Antimony.*line 2": ("m.ant", "k = 1\nµ = 2"),
    "not valid SBML.*required": (
        "m.xml",
        DECAY.replace("<sbml", f"<sbml {COMP.replace('true', 'false')}"),
    ),
    "not valid Antimony": ("m.ant", "A => ; k *"),
}


@pytest.mark.parametrize("message", BAD_FILES)
def test_bad_files(read, message):
    name, text = BAD_FILES[message]
    with pytest.raises(ms.ModelError, match=message):
        read(text, name)


def test_a_hidden_import_fails(read, tmp_path):
    (tmp_path / "other.ant").write_text("A => ; A; A = 1\n")
    with pytest.raises(ms.ModelError, match=r"not valid Antimony.*syntax error"):
        read(f'k = 1; import /* */ "{tmp_path / "other.ant"}"', "m.ant")


def test_antimony_has_a_limit_on_time(read, monkeypatch):
    monkeypatch.setattr(documents, "MAX_SECONDS", 0.001)
    with pytest.raises(ms.ModelError, match=r"within the limit of 0\.001 s"):
        read("A => ; A; A = 1", "m.ant")
