"""Print what the tests need, with every lower bound in pyproject.toml turned into a pin."""

import sys
from pathlib import Path

from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib  # pytest brings it.

# The version of rpy2 follows from the machine's R, PyDESeq2 and AnnData have an environment of
# their own, and the linters do not run the package.
LEFT_OUT = {"r", "anndata", "pydeseq2", "dev"}


def lowest(text: str, *, needs_floor: bool) -> str:
    requirement = Requirement(text)
    floors = [bound.version for bound in requirement.specifier if bound.operator in (">=", "~=")]
    if floors:
        requirement.specifier = SpecifierSet(f"=={floors[0]}")
    elif needs_floor:
        sys.exit(f"pyproject.toml gives no lower bound for {requirement.name}. Add one with >=.")
    return str(requirement)


def main() -> None:
    path = Path(__file__).resolve().parent.parent / "pyproject.toml"
    project = tomllib.loads(path.read_text(encoding="utf-8"))["project"]
    groups = {"": project["dependencies"], **project["optional-dependencies"]}
    for extra, requirements in groups.items():
        if extra not in LEFT_OUT:
            for text in requirements:
                print(lowest(text, needs_floor=extra != "test"))


if __name__ == "__main__":
    main()
