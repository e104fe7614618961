"""The transformation 'fractional.fourier'."""

from typing import Any

from pyomo.common.config import ConfigValue
from pyomo.core.base import BlockData, SetData
from pyomo.environ import Transformation, TransformationFactory

from ..components.sets._periodic_set import node_count
from ..discretization._schemes import FOURIER, TRANSFORMATIONS
from ..pyomo_support._messages import named
from ._steps import choose_set, discretise, shared_config, users
from .expansion._expansion import new_points
from .expansion._settings import Settings

NAME = TRANSFORMATIONS[FOURIER]


@TransformationFactory.register(NAME, doc="Make a model periodic on Fourier nodes.")
class FourierTransformation(Transformation):
    """Put Fourier nodes on a ``ContinuousSet``, and make the model periodic over it.

    Get it as ``TransformationFactory("fractional.fourier")``. It expands the model, discretises
    every derivative, mean and ``Integral`` along the set, and adds the periodicity constraints. If
    it fails, the model is as it was. The parameters are the keywords of ``apply_to`` and
    ``create_using``.

    Parameters
    ----------
    nodes
        The number of distinct nodes, which is required. The set gets one more point, since its end
        repeats its start.
    wrt
        The ``ContinuousSet`` that is time, where there are several.
    drifting
        The Vars or slices whose end may differ from their start, such as a distance.
    """

    CONFIG = shared_config(NAME)
    CONFIG.declare("nodes", ConfigValue(description="The number of distinct nodes in one period."))

    def _apply_to(self, model: BlockData, **kwds: Any) -> None:
        config = self.CONFIG(kwds)
        time = choose_set(model, config.wrt, FOURIER, True)
        for user in users(model):
            if user.time is time and user.periodic is False:
                raise ValueError(user.refusal(NAME))
        with named(time):
            if config.nodes is None:
                raise ValueError(f"'{NAME}' needs the number of nodes. Pass nodes=17, say.")
            nodes = node_count(config.nodes)
        put_nodes(model, time, nodes, {}, config.drifting)


def put_nodes(
    model: BlockData,
    time: SetData,
    nodes: int,
    info: dict[str, Any],
    drifting: Any = None,
    settings: Settings | None = None,
) -> None:
    with named(time):
        points = new_points(time, nodes)
    info = {**info, "scheme": FOURIER, "periodic": True}
    discretise(model, time, info, points, sorted([*time, *points]), drifting, settings)
