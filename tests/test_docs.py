"""The code in the docs runs: python, pycon, toml and console blocks, in order, a page at a time."""

import doctest
import re
import shutil
from pathlib import Path

import pytest

from tests.cli.command import run

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(python|pycon|toml|console)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
LOOSELY = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda p: p.name
)
def test_code(page, tmp_path, monkeypatch):
    import mesolve

    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    names = {}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
        elif language == "pycon":
            test = doctest.DocTestParser().get_doctest(code, names, page.name, str(page), 0)
            assert (
                not doctest.DocTestRunner(optionflags=LOOSELY).run(test, clear_globs=False).failed
            )
            names = test.globs
        elif language == "toml":
            named = re.match(r"# (\w+\.toml)\n", code)
            path = Path(named[1] if named else "model.toml")
            path.write_text(code, "utf-8")
            mesolve.load(path)
        else:
            for command in re.split(r"^\$ mesolve ", code.replace("\\\n", ""), flags=re.MULTILINE)[
                1:
            ]:
                line, _, shown = command.partition("\n")
                result = run(line)
                assert result.code == 0, result.err
                assert doctest.OutputChecker().check_output(shown or "...", result.out, LOOSELY), (
                    result.out
                )


@pytest.mark.parametrize("page", [*PAGES, ROOT / "validation/README.md"], ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target
