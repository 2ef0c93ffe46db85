"""Install the rpy2 that fits this machine's R into the running Python, if there is an R."""

import subprocess
import sys

from cfmodel.rbridge._runtime import r_version, rpy2_requirement


def main() -> None:
    version = r_version()
    if version is None:
        print("R was not found, so rpy2 is left out and the tests that need R will be skipped.")
        return
    pip = [sys.executable, "-m", "pip", "install", "--quiet", rpy2_requirement(version)]
    # Everything but the bridge works without rpy2, so a failure must not stop the set-up.
    if subprocess.run(pip, check=False).returncode:
        print(
            "rpy2 did not install, so the tests that need it will be skipped. It needs a C "
            "compiler and R's headers (Debian's r-base-dev). With those, run: make -B setup"
        )


if __name__ == "__main__":
    main()
