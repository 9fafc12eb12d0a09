"""Opening a saved result."""

from typing import Any

from jaxdag._results.ancestral_result import AncestralResult
from jaxdag._results.posterior import Posterior
from jaxdag._results.scored import SearchResult
from jaxdag._support.archive import read_archive
from jaxdag._support.files import PathLike
from jaxdag._support.installation import warn_of_installation

_KINDS = {
    "posterior": Posterior._restored,
    "search": SearchResult._restored,
    "ancestral": AncestralResult._restored,
}


def load(path: PathLike) -> Any:
    """The `Posterior`, `SearchResult` or `AncestralResult` that `save` wrote. No code is run.

    Args:
        path: The file.

    Returns:
        A result that answers all that the saved one did.

    Raises:
        InputError: If the file is damaged, of a newer format, or not a saved result.

    Examples:
        >>> data = jaxdag.simulate_gaussian(jaxdag.random_dag(5, degree=2), 300).data
        >>> post = jaxdag.fit(data)
        >>> post.save("post.jaxdag")
        >>> jaxdag.load("post.jaxdag").names == post.names
        True
    """
    warn_of_installation()
    cure = "Give a file that a result's save() wrote. A checkpoint goes to fit(checkpoint=...)."
    return read_archive(path, _KINDS, cure)
