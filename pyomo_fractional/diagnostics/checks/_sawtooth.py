"""Is the solution the Nyquist mode of an even grid, to which an odd order is blind?"""

from collections.abc import Iterator

from .._finding import Finding, finding
from .._verification import Verification


def check_sawtooth(verification: Verification) -> Iterator[Finding]:
    for system, spectra in verification.spectra.items():
        names = [t.name for t, spectrum in spectra.items() if spectrum.sawtooth]
        if names and system.definitions:
            text = (
                "the solution is a sawtooth that exists only on this even grid. Solve again with "
                f"an odd number of nodes, such as {system.nodes + 1}."
            )
            yield finding("nyquist", "sawtooth", names, text, nodes=system.nodes + 1)
