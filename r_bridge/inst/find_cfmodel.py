"""Import the cfmodel of the R package's own release, whatever else goes by that name."""


# reticulate runs this file with a namespace that functions cannot see, so imports go inside.
def load(version: str, carried: str) -> None:
    import importlib.util
    import sys
    from pathlib import Path

    if hasattr(sys.modules.get("cfmodel"), "__version__"):
        return

    def forget() -> None:
        for name in [name for name in sys.modules if name.split(".")[0] == "cfmodel"]:
            del sys.modules[name]

    # Python takes any folder named cfmodel in the working directory for a package.
    forget()
    importlib.invalidate_caches()
    spec = importlib.util.find_spec("cfmodel")
    found = spec is not None and spec.has_location
    # A Python's own copy of this release comes first, since it has the example data.
    if not found or f'__version__ = "{version}"'.encode() not in Path(spec.origin).read_bytes():
        spec = importlib.util.spec_from_file_location("cfmodel", carried)
    sys.modules["cfmodel"] = module = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except BaseException:
        forget()
        raise
