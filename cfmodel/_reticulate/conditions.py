"""What the R package asks of a fit across conditions."""

from __future__ import annotations

from cfmodel._reticulate.fits import columns_of, read_posterior, reopen
from cfmodel._reticulate.wire import Message
from cfmodel._reticulate.wording import Wording


def _contrast(request: Message, wording: Wording) -> Message:
    posterior = read_posterior(request).contrast(request["first"], request["second"])
    table = posterior.summary_frame(request["alpha"])
    if threshold := request["threshold"]:
        table["lfsr"], table["svalue"] = posterior.lfsr(threshold), posterior.svalue(threshold)
    return {"units": table.index.to_numpy(dtype=object), "columns": columns_of(table)}


def _null_units(request: Message, wording: Wording) -> Message:
    lfdr = read_posterior(request).lfdr(by_unit=True)
    return {"units": lfdr.index.to_numpy(dtype=object), "lfdr": lfdr}


def _patterns(request: Message, wording: Wording) -> Message:
    table = reopen(request)[0].patterns()
    return {"names": table.index.to_numpy(dtype=object), "values": table.to_numpy()}


def _sharing(request: Message, wording: Wording) -> Message:
    return {"values": reopen(request)[0].sharing(request["factor"], request["lfsr"]).to_numpy()}


ACTIONS = {
    "contrast": _contrast,
    "null_units": _null_units,
    "patterns": _patterns,
    "sharing": _sharing,
}
