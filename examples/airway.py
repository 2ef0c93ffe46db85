"""List the genes that dexamethasone changes, and write a table and a figure to output/.

It works first from DESeq2's table, and then from the read counts.

`python examples/airway.py --figure docs/figures/airway.png` redraws the README's figure.
"""

import argparse
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

import cfmodel as cf

OUTPUT = Path(__file__).resolve().parent.parent / "output"


def draw(results: cf.CfResults, genes: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(10, 3.9), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[8, 5])
    results.plot_ma("expr", ax=left)
    left.set(xlabel="Log mean count", ylabel="Log₂ fold change", title=f"All {len(genes):,} genes")
    left.get_legend().set(loc="lower right", frame_on=False)
    for gene, effect in results.fittedvalues.nlargest(2).items():
        name, at = genes.loc[gene, "symbol"], (genes.loc[gene, "expr"], effect)
        left.annotate(name, at, (5, 0), textcoords="offset points", va="center", size="small")
    results.plot_shrinkage(ax=right)
    right.set(xlabel="Raw", ylabel="Shrunken", title="Noisy genes move most")
    for ax in (left, right):
        ax.spines[["top", "right"]].set_visible(False)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--table", type=Path, default=OUTPUT / "airway.csv")
    parser.add_argument("--figure", type=Path, default=OUTPUT / "airway.png")
    paths = parser.parse_args()

    genes = cf.datasets.load_airway()
    results = cf.fit("y ~ s(expr) + gene_length | sigma2", genes, null=0)
    print(results.summary())

    table = genes[["symbol", "y", "lfcSE"]].join(results.summary_frame())
    called = table[table["svalue"] < 0.005].drop(columns=["lfsr", "lfdr", "qvalue"])
    top = called.loc[called["mean"].abs().nlargest(10).index]
    print(f"\n{len(called):,} genes have an s-value under 0.005.")
    print("Their largest shrunken log2 fold changes (y is DESeq2's estimate):\n")
    shown = {"float_format": "{:.2f}".format, "formatters": {"svalue": "{:.1e}".format}}
    print(top.to_string(index=False, **shown))

    counts, samples = cf.datasets.load_airway_counts()
    from_counts = cf.fit_fold_changes(
        counts.loc[genes.index],
        samples,
        design="~ cell + dex",
        contrast=("dex", "trt", "untrt"),
        formula="~ s(expr) + gene_length",
        data=genes[["gene_length"]],
    ).summary_frame()
    surer = from_counts["svalue"] < 0.005
    print(
        f"\nThe counts allow for the error in each gene's dispersion. From them, {surer.sum():,} "
        f"genes have an s-value\nunder 0.005, of which {surer[called.index].sum():,} are on the "
        "first list. Their columns in the table start with counts_."
    )
    table = table.join(from_counts.add_prefix("counts_"))

    for path in (paths.table, paths.figure):
        path.parent.mkdir(parents=True, exist_ok=True)
    table.to_csv(paths.table)
    draw(results, genes).savefig(paths.figure, dpi=130)
    print(f"\nWrote {paths.table} and {paths.figure}")


if __name__ == "__main__":
    main()
