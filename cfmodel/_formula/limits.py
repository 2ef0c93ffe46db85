"""How large a design may be."""

from cfmodel.errors import FormulaError

MAX_COLUMNS = 2000
MAX_LEVELS = 1_000_000  # of one grouping term
MIN_CENTRES, MAX_CENTRES = 3, 500
MAX_TOTAL_CENTRES = 2000


def check_width(width: float, culprit: str) -> None:
    if width > MAX_COLUMNS:
        culprit = culprit if len(culprit) < 100 else f"{culprit[:80]} ..."
        raise FormulaError(
            f"The formula needs more than {MAX_COLUMNS:,} parametric columns, which is the limit. "
            f"The largest part is {culprit}. Leave it out, use fewer interactions, or pool a "
            "factor's levels with s(g, bs='re')."
        )


def check_levels(count: int, culprit: str) -> None:
    if count > MAX_LEVELS:
        raise FormulaError(
            f"{culprit} has {count:,} levels, and the limit is {MAX_LEVELS:,}. Use coarser groups. "
            "A label for each row needs no term, as every unit has an effect of its own already."
        )


def check_centres(total: int) -> None:
    if total > MAX_TOTAL_CENTRES:
        raise FormulaError(
            f"The smooths ask for {total:,} centres in all, and the limit is "
            f"{MAX_TOTAL_CENTRES:,}. Use fewer smooths, or a smaller k in s()."
        )
