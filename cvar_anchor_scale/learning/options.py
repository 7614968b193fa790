"""What a user says of the model that `init` or `learn` is to find."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from cvar_anchor_scale.checks import check_texts
from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.learning.formula import list_formula_texts, read_target
from cvar_anchor_scale.models.arguments import check_seed
from cvar_anchor_scale.scanning.sampling import SampleRequest
from cvar_anchor_scale.spec.spec import Spec

ONE_ENVIRONMENT = "0"  # a key that puts all rows together, until the user has chosen one


@dataclass(frozen=True, kw_only=True)
class LearnOptions:
    """What to predict, from which rows and columns. The docstring of `learn` explains each."""

    target: str | None = None
    environment: str | Sequence[str] | None = None
    formula: str | None = None
    features: Sequence[str] | None = None
    categorical: Sequence[str] = ()
    where: str | None = None
    weight: str | None = None
    seed: int = 0

    @property
    def describes_model(self) -> bool:
        """Whether anything is given that a spec would say too."""
        return replace(self, seed=0, categorical=tuple(self.categorical)) != LearnOptions()

    def build_base_spec(self) -> Spec:
        """Return the spec without any terms."""
        if bool(self.target) == bool(self.formula):
            raise SpecError("Give either a target or a formula.")
        if self.formula and (self.features is not None or self.categorical):
            raise SpecError("A formula names its own terms. Leave out features and categorical.")
        return Spec(
            target=self.target or read_target(self.formula or ""),
            environment=self.environment or ONE_ENVIRONMENT,
            where=self.where,
            weight=self.weight,
        )

    def request_sample(self, spec: Spec | None = None) -> SampleRequest:
        """Ask for the columns that may make terms, or just for those of a finished spec."""
        seed = check_seed(self.seed)
        if spec is not None:
            return SampleRequest(spec=spec, candidates=(), seed=seed)

        base_spec = self.build_base_spec()
        candidates: list[str] | None = None
        if self.formula:
            candidates = list_formula_texts(self.formula)
        elif self.features is not None:
            candidates = [
                *check_texts(self.features, "features"),
                *check_texts(self.categorical, "categorical"),
            ]
        # To offer environments, every column has to be seen.
        return SampleRequest(base_spec, candidates if self.environment else None, seed)
