"""The plug-in protocol of the maketables package."""

from typing import Any

import pandas as pd

from .intervals import MARKS


class MakeTablesPlugin:
    """A base of `Results`, whose members it reads."""

    @property
    def __maketables_coef_table__(self: Any) -> pd.DataFrame:
        return self._table().set_axis(["b", "se", "t", "p", "ci95l", "ci95u"], axis=1)

    def __maketables_stat__(self: Any, key: str) -> object:
        stats = {
            "N": self.nobs or None,
            "n_groups": self.n_entities,
            "n_moments": self.n_moments,
            "se_type": self._head["facts"]["Covariance"],
            "inference": ", ".join(dict.fromkeys(each for each in self.inference if each in MARKS)) or None,
            "cautions": self.comparison_rows()["Cautions"] or None,
        }
        for name, test in ({"j": self.j_stat} | self.tests).items():
            stats |= {} if test.reason else {name: test.stat, f"{name}_p": test.pval}
        return stats.get(key)

    @property
    def __maketables_depvar__(self: Any) -> str:
        return self.outcome or "GMM"

    @property
    def __maketables_vcov_info__(self: Any) -> dict[str, object]:
        return {"vcov_type": self._head["facts"]["Covariance"], "clustervar": self._head["clusters"]}

    @property
    def __maketables_default_stat_keys__(self: Any) -> list[str]:
        return [key for key in ("N", "j", "j_p", "inference", "cautions") if self.__maketables_stat__(key) is not None]

    @property
    def __maketables_stat_labels__(self: Any) -> dict[str, str]:
        counts = {"j": "J", "j_p": "J p-value", "n_groups": "Entities", "n_moments": "Moments"}
        return counts | {"inference": "Adjusted p-values", "cautions": "Cautions"}
