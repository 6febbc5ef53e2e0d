"""What a fit asks of new input."""

from collections.abc import Sequence
from dataclasses import dataclass

from bayes_reperr.archive.forecasts.climate import Climate
from bayes_reperr.archive.observations import Observations
from bayes_reperr.archive.space.geometry import Geometry
from bayes_reperr.archive.space.layers import Layer, Role, describing


@dataclass(frozen=True, eq=False)
class Layout:
    """The variables, units and places that new forecasts and observations are read against."""

    stations: Observations
    """A row for each variable and level of each fixed station. There may be none."""
    observed: tuple[Layer, ...]
    """Each variable at each level that was fitted."""
    state: tuple[Layer, ...]
    """The layers that are taken from the forecast and the predictors, or derived from those."""
    calendar: str
    step: float
    """The archive's usual time step, in days."""
    same_place: float
    """The distance within which an observation without a name is a station's."""
    is_tabled: bool
    """Whether the forecast comes as a table."""
    aliases: Sequence[str] = ()
    """Other names under which a table may hold the only variable."""
    covariates: Sequence[str] | None = None
    """The columns that describe a site. By default, that is any elevation."""
    climates: Sequence[Climate] = ()
    """One for each layer of the state, if the fit samples whole grids and keeps no cells."""

    @property
    def variables(self) -> tuple[Layer, ...]:
        """Each observed variable once."""
        return self.stations.variables

    @property
    def geometry(self) -> Geometry:
        return self.stations.geometry

    @property
    def roles(self) -> set[Role]:
        return {layer.role for layer in self.state}

    def names_of_the_only_variable(self, named: str | None) -> list[str]:
        """The names that a table may give the variable, likeliest first. `named` is the user's."""
        (variable,) = self.variables
        return [name for name in (*self.aliases, variable.variable, named) if name]

    def column(self, variable: Layer) -> list[Layer]:
        """The levels of the state that a variable is held against."""
        return [self.state[index] for index in describing(self.state, variable)]
