"""What a fit returns: a function that takes and gives the user's own types and shapes."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from numbers import Integral
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from .answers import Answering
from .intake import choose_device
from .meshing import level_mesh
from .models import Contents, Frame, Report, Surface, contents_of, member_of
from .ops import on_one_thread, uncompiled, within_memory
from .store import read_model, write_model
from .support import InputError, public


@public
class Model(Answering):
    """A fitted function, as `fit` and `load` return it. Call it to predict.

    It is a `torch.nn.Module` whose state is buffers, so ``model.to(device)`` moves it. It stays in float64
    whatever it is cast to.

    Queries have shape (q, d), or (*batch, q, d) to give each data set of a batch its own. They may have
    further leading axes, as an image has, and the answers then have those in place of q. The columns of
    a DataFrame are matched by name. A tensor gives a float64 tensor on its own device, which autograd can
    follow, and anything else gives a NumPy array. A query with NaN gives NaN.

    Attributes
    ----------
    report : Report
        What the fit chose, and how good it is.

    Notes
    -----
    For a model in layers, the parameters are those of the last layer. Where the members of a batch differ
    in size, spare centres have a coefficient of 0 or NaN, and spare patches are NaN.

    Examples
    --------
    >>> import numpy as np
    >>> import rbf_torch as rt
    >>> x = np.linspace(0, 3, 20)
    >>> model = rt.fit(x, np.sin(x))
    >>> model.gradient([np.pi / 3]).round(3).tolist()
    [[0.5]]
    >>> bool(model.std([1.5]) < 1e-3 < model.std([9.0]))
    True
    >>> model.sample([1.0, 2.0, 4.0], count=5).shape
    (5, 3)
    >>> len(model.update([4.0], [np.sin(4.0)]).points)
    21
    >>> model.refit(2 * np.sin(x))([np.pi / 6]).round(4).tolist()
    [1.0]
    """

    def __init__(
        self, surfaces: Sequence[Surface], frame: Frame, report: Report, notes: dict[str, Any] | None = None
    ) -> None:
        super().__init__()
        self._surfaces = torch.nn.ModuleList(surfaces)
        self._frame = frame
        self._notes = notes or {}
        self.report = report

    @uncompiled
    def update(self, x: ArrayLike, y: ArrayLike) -> Model:
        """Add points to the data, and keep the kernel and its parameters.

        No search is made. A dense model extends its Cholesky factor, which takes O(n²) for each point. A
        model with ``robust=True`` leaves out those of the new values that are gross errors.

        Parameters
        ----------
        x : array_like, shape (m, d) or (*batch, m, d)
            The new sites.
        y : array_like, shape (*batch, m) or (*batch, m, k)
            Their values.

        Returns
        -------
        Model
            A new model. This one does not change.

        Raises
        ------
        InputError
            If the shapes do not match those of the first fit.

        Warns
        -----
        FitWarning
            If the new values show that the parameters no longer suit the data.
        """
        from .recipes import updated  # loading a model and predicting need no route

        with fitting_context():
            return model_of(updated(contents_of(self), x, y))

    @uncompiled
    def refit(self, y: ArrayLike) -> Model:
        """Fit new values at the same sites, and keep the kernel and its parameters.

        A dense model factorises at the first call, and later calls need only two triangular solves. A
        model with ``robust=True`` seeks the gross errors anew, and takes back the rows that are now sound.

        Parameters
        ----------
        y : array_like, shape (*batch, n) or (*batch, n, k)
            A row for each row of the first fit, with any number of columns. Rows that were missing stay out,
            unless the members of a batch were given one set of sites. With ``nan_policy="omit"``, each member
            leaves out its own NaN.

        Returns
        -------
        Model
            A new model, which is differentiable in `y`. This one does not change.

        Raises
        ------
        InputError
            If `y` has another number of rows, or the model was fitted with `gradients`.

        Warns
        -----
        FitWarning
            If the kernel is too flat to meet the new values.
        """
        from .recipes import refitted

        with fitting_context():
            return model_of(refitted(contents_of(self), y))

    @uncompiled
    def member(self, i: int | tuple[int, ...]) -> Model:
        """Give one member of a batch as a model of its own.

        Parameters
        ----------
        i : int or tuple of int
            Its index, with an entry for each axis of the batch.

        Returns
        -------
        Model
            A copy, with its own report.

        Raises
        ------
        InputError
            If this model is no batch, or has no such member.
        """
        index, shape = i if isinstance(i, tuple) else (i,), self.batch_shape
        pairs = list(zip(index, shape, strict=False))
        if (
            len(index) != len(shape)
            or not all(isinstance(at, Integral) and -size <= at < size for at, size in pairs)
            or not shape
        ):
            raise InputError(f"There is no member {i!r} in a model whose batch has the shape {shape}.")
        with fitting_context():
            return model_of(member_of(contents_of(self), int(np.ravel_multi_index(index, shape, "wrap"))))

    @uncompiled
    def isosurface(
        self, level: float = 0.0, spacing: ArrayLike | None = None, bounds: ArrayLike | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Triangulate the surface on which a 3-D model has one value, by marching cubes.

        Only cells near the surface are evaluated. It needs the extra ``mesh``. The mesh of a model from
        `fit_surface` is closed, and has no piece away from the points.

        Parameters
        ----------
        level : float, default 0
            The value.
        spacing : float or array_like of shape (3,), optional
            The longest side of a cell. The default is a 96th of the box, or a scan's own spacing.
        bounds : array_like, shape (3, 2), optional
            The lowest and the highest value along each axis. The default is the box of the sites, with a
            margin around a scan.

        Returns
        -------
        vertices : ndarray, shape (v, 3)
        triangles : ndarray of int, shape (t, 3)
            Rows of the vertices, wound so that the normals point towards higher values.

        Raises
        ------
        InputError
            Unless the model has three numeric axes, one column of y and no batch.
        """
        contents = contents_of(self)
        if self.batch_shape or contents.output_count > 1:
            raise InputError(
                "An isosurface is that of one field, and this model has several. Take model.member(i) of a "
                "batch, or fit one column of y."
            )
        return level_mesh(contents, lambda x: self(x).reshape(-1), level, spacing, bounds)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, with its data, to a file that `load` reads.

        Parameters
        ----------
        path : str or path-like
            An existing file is replaced only once the new one is complete.

        Raises
        ------
        InputError
            If the model has a `Kernel` of your own. The file holds no code, so pickle such a model.
        """
        write_model(contents_of(self), path)


def model_of(contents: Contents) -> Model:
    return Model(contents.surfaces, contents.frame, contents.report, contents.notes)


@contextmanager
def fitting_context() -> Iterator[None]:
    """A model that is made under inference mode could never be differentiated, so that mode is left."""
    grad_enabled = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(grad_enabled), on_one_thread(), within_memory():
        yield


def load(path: str | os.PathLike[str], device: str | torch.device | None = None) -> Model:
    """Read a model that `Model.save` wrote, in this release or an earlier one.

    Parameters
    ----------
    path : str or path-like
        The model file.
    device : str or torch.device, optional
        Where to put the model. The default is CUDA if there is a GPU, and otherwise the CPU.

    Returns
    -------
    Model

    Raises
    ------
    InputError
        If the file is damaged, is not a model, or comes from a newer release.

    Examples
    --------
    >>> import tempfile
    >>> import rbf_torch as rt
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     rt.fit([0, 1, 2], [0, 1, 4], kernel="cubic").save(f"{folder}/parabola.rbf")
    ...     rt.load(f"{folder}/parabola.rbf").kernel
    'cubic'
    """
    device = choose_device(device)
    with torch.inference_mode(False), within_memory():
        return model_of(read_model(path)).to(device)
