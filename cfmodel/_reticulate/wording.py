"""Put names and messages in R's terms."""

from __future__ import annotations

import re

from cfmodel._reticulate.wire import Variable, column_names, map_name, spelling

# How R spells the code that a message quotes. Only code is matched, and never the words around it.
_R_CODE = {
    r"\.str\.strip\(\)": "trimws()",
    r"\bpd\.to_numeric\b": "as.numeric()",
    r"\bpd\.read_csv\b": "read.csv()",
    r"\bdecimal=, thousands=": "dec=",
    r"\bna_values=": "na.strings=",
    r"\bnp\.nan\b": "NA",
    r"\bC\((\w*)\)": r"factor(\1)",
    r"(?<=[\w)\]`])\*\*(?=\d)": "^",
    r"censored=\((?=\d)": "censored=c(",
    r"=None\b": "=NULL",
    r"(?<![\w.])fit_fold_changes\b(\(\))?": "cf_fit_fold_changes()",
    r"\bget_prior\b": "cf_prior()",
    r"\bprob\(lower=": "cf_prob(fit, lower=",
    r"(?<![\w.])(prob|total)\(\)": r"cf_\1()",
    r"(?<![\w.])sample\(\)": "cf_draws()",
    r"\bplot_partial\b": 'plot(fit, "term")',
    r"\bplot_(score|qq|prior|cv)\b": r'plot(fit, "\1")',
}
_R_NAMES = {"True": "TRUE", "False": "FALSE", "inf": "Inf", "params": "coef()"}
# A name in quotes is the user's own, such as a factor's level.
_WORD = re.compile(r"""(?<!\w)(?:'[^']*'|"[^"]*"|\w+)""")
# A level or column number in brackets, which ends the label or a part of an interaction.
_SUFFIX = r"(?:\[(?:T\.)?(?P<suffix>.*?)\](?=$|:))?"


class Wording:
    """Turns the stand-ins for a formula's variables back into the R code that they stand for."""

    def __init__(self, variables: list[Variable]) -> None:
        self._variables = {
            text: variable
            for variable in variables
            for text in (spelling(variable), *column_names(variable))
            if variable["name"] != variable["label"]  # as for a noise column of release 0.1.0
        }
        self._variables |= {
            map_name(variable): variable | {"label": variable["map"]}
            for variable in variables
            if variable.get("map")
        }
        for each in (each for each in variables if each["role"] == "pool" and each["width"] > 1):
            suffixes = each["columns"] or range(1, int(each["width"]) + 1)
            for text, suffix in zip(column_names(each), suffixes, strict=True):
                self._variables[text] = each | {"label": f"{each['label']}{suffix}"}
        longest_first = sorted(self._variables, key=len, reverse=True)
        self._pattern = f"(?P<name>{'|'.join(map(re.escape, longest_first)) or '(?!)'})"

    @property
    def stand_ins(self) -> list[str]:
        return list(self._variables)

    def term(self, text: str) -> str:
        return re.sub(self._pattern, lambda found: self._variables[found["name"]]["label"], text)

    def coefficient(self, text: str) -> str:
        """The name that R's model.matrix would give, such as groupb for group[T.b]."""

        def name(found: re.Match[str]) -> str:
            variable = self._variables[found["name"]]
            suffix = found["suffix"] or ("TRUE" if variable["logical"] else "")
            return variable["label"] + suffix

        text = re.sub(r"(^|:)Intercept$", r"\1(Intercept)", text)
        return re.sub(self._pattern + _SUFFIX, name, text, flags=re.DOTALL)

    def message(self, text: str) -> str:
        for python, r in _R_CODE.items():
            text = re.sub(python, r, text)
        return self.term(_WORD.sub(lambda found: _R_NAMES.get(found[0], found[0]), text))
