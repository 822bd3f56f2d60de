"""A dict of priors with functions among its entries."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._algebra.arrays import is_traced
from .._errors import warn
from .conditional import Conditional, Parent
from .dependent import Dependent
from .inputs import as_function
from .layout import Layout
from .links import Link
from .names import children, rebuild
from .nested import Independent, _is_prior, read, require_unknowns
from .priors import Normal, Prior

# The keys of a container as they were written, each with the outline of its entry. None for a leaf.
Outline = tuple[tuple[Any, "Outline"], ...] | None

_UNTRACEABLE = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)
# A checkpoint knows a function by its values at hidden positions of these sizes.
_PROBES = np.array([0.3, 0.6, 1.0, 1.0, 1.5, 2.0])


def as_prior(value: Any) -> Prior:
    """What users give as `prior`, as one prior."""
    tree = read(value, "prior", _Function)
    leaves = jax.tree.leaves(tree, is_leaf=_is_prior)
    if not isinstance(tree, Prior) and any(isinstance(leaf, Hierarchical) for leaf in leaves):
        raise TypeError("`prior` holds another target's dependent prior. Give the dict that made it instead.")
    if any(isinstance(leaf, _Function) for leaf in leaves):
        return Hierarchical.of(tree)
    return require_unknowns(tree if isinstance(tree, Prior) else Independent(tree))


class _Function:
    """A leaf, though the function be a pytree."""

    def __init__(self, function: Callable[[PyTree], PyTree], name: str):
        self.function = as_function(function, name)


class Hierarchical(Independent):
    """`priors` holds a stand-in for what each function gives, which has its shapes and names.

    The functions are traced anew for each use, so a change to what they close over takes effect.
    """

    functions: tuple[Callable[[PyTree], PyTree] | None, ...]  # for each entry
    tracers: tuple[Any, ...]  # that they close over, so that the target counts as traced
    structure: Any = eqx.field(static=True)  # with a leaf for each entry
    outline: Outline = eqx.field(static=True)  # JAX sorts the keys of a dict

    @classmethod
    def of(cls, tree: PyTree) -> "Hierarchical":
        leaves, structure = jax.tree.flatten(tree, is_leaf=_is_prior)
        functions = tuple(leaf.function if isinstance(leaf, _Function) else None for leaf in leaves)
        entries = [None if isinstance(leaf, _Function) else leaf for leaf in leaves]
        draft = cls(structure.unflatten(entries), functions, (), structure, _outline(tree))
        dtype = draft._dtype()
        link, entries = draft._traced(dtype)
        tracers = tuple(x for own in link.conditionals for x in own.constants if is_traced(x))
        prior = cls(structure.unflatten(entries), functions, tracers, structure, draft.outline)
        require_unknowns(prior)
        if not is_traced(link):
            prior._check(link if prior._dtype() == dtype else prior._link(prior._dtype()))
        return prior

    def _check(self, link: Dependent) -> None:
        again = self._link(link.dtype)
        for i, *pair in zip(link.places, link.conditionals, again.conditionals, strict=True):
            if _digest(pair[0]) != _digest(pair[1]):
                warn(
                    f"The function `prior{link.names[i]}` is not deterministic: each trace of it differs, as "
                    "when it draws NumPy random numbers. Draw them once, outside it."
                )
        trials = link.trials()
        # Where only some are invalid, it is for the posterior to show whether they matter.
        if link.fault(0 * trials[:1], "prior") and not link.is_valid(trials).any():
            raise ValueError(link.fault(trials, "prior"))

    def _flatten(self, layout: Layout) -> tuple[Normal, Link]:
        return self._flatten_in(layout, self._dtype())

    def _flatten_in(self, layout: Layout, dtype: Any) -> tuple[Normal, Link]:
        link = self._link(dtype)
        return Normal.standard(sum(hidden for hidden, _ in link.sizes)), link

    def _link(self, dtype: Any) -> Dependent:
        link, entries = self._traced(dtype)
        for name, *pair in zip(link.names, self.structure.flatten_up_to(self.priors), entries, strict=True):
            before, now = (Independent(entry)._layout() for entry in pair)
            if before != now:
                raise ValueError(
                    f"The function `prior{name}` gave shape {before} when the target was built, but now "
                    f"gives {now}. Build the target again."
                )
        return link

    def _traced(self, dtype: Any) -> tuple[Dependent, list[PyTree]]:
        """The link, and the priors or stand-ins of the entries."""
        entries = self.structure.flatten_up_to(self.priors)
        numbered = self.structure.unflatten(range(len(entries)))
        names = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(numbered)]
        places = []
        conditionals = []
        for i, containers in _as_written(numbered, self.outline, ()):
            if (function := self.functions[i]) is None:
                continue
            scope = _Scope(f"prior{names[i]}", containers, entries)
            # Plain Python may have float64 where JAX has not.
            with jax.enable_x64(np.dtype(dtype) == np.float64 or bool(jax.config.read("jax_enable_x64"))):
                conditional, entries[i] = Conditional.of(scope.checked(function), scope.earlier, dtype)
            places.append(i)
            conditionals.append(conditional)
        sizes = {i: _total(own.known.sizes) for i, own in zip(places, conditionals, strict=True)}
        others = [i for i in range(len(entries)) if i not in sizes]
        free = None
        if others:
            free = Independent([entries[i] for i in others])._blocks(tuple(names[i] for i in others))
            sizes |= zip(others, free.sizes, strict=True)
        ordered = tuple(sizes[i] for i in range(len(entries)))
        return Dependent(free, tuple(conditionals), tuple(places), ordered, tuple(names)), entries

    def _identity(self) -> PyTree:
        """A function is known by a few rounded sums of its values, since a trace differs between releases."""
        link = self._link(self._dtype())
        entries = self.structure.flatten_up_to(self.priors)
        random = np.random.RandomState(0)  # whose stream never changes
        hidden = _PROBES[:, None] * random.standard_normal((len(_PROBES), _total(link.sizes)[0]))
        digits = 3 if link.dtype == np.float32 else 7
        found = []
        with np.errstate(all="ignore"):
            blocks = link._physical(link.constrain(hidden))
            for name, entry, function, values in zip(
                link.names, entries, self.functions, blocks, strict=True
            ):
                own = Independent(entry)
                if function is None:
                    found.append((name, own._identity()))
                    continue
                # In logarithms, so that small values count as much as large ones.
                terms = np.nan_to_num(np.log(np.abs(values)) + np.sign(values), posinf=0, neginf=0)
                sums = terms @ random.uniform(0.5, 1.5, values.shape[1])
                labels = [(key, part._labels()) for key, part in own._parts().items()]
                found.append((name, "a function", labels, [f"{x:.{digits}f}" for x in sums]))
        return found


class _Scope:
    """What one function may read: the earlier entries of its own dict, and of each dict around that."""

    def __init__(self, name: str, containers: tuple[tuple[Any, Outline, Any], ...], entries: list[PyTree]):
        self._name = name
        self._entries = entries
        self._later = set()
        self._ambiguous = set()
        self.earlier: dict[Any, PyTree] = {}
        if not any(isinstance(container, Mapping) for container, _, _ in containers):
            raise TypeError(
                f"`{name}` is a function, so it must be in a dict, whose entries it reads by name."
            )
        self._own = containers[-1][2]
        inner = None
        for container, outline, current in reversed(containers):
            keys = [key for key, _ in outline or ()]
            done = itertools.takewhile(lambda pair, current=current: pair[0] != current, outline or ())
            found = {key: self._places((children(container) or {})[key], own) for key, own in done}
            found |= {current: inner} if inner else {}
            if isinstance(container, Mapping):
                self._later |= set(keys) - set(found)
                self._ambiguous |= set(found) & set(self.earlier)
                self.earlier = found | self.earlier
                inner = found
            elif hasattr(container, "_fields"):
                inner = found and rebuild(container, [found.get(key) for key in keys])
            else:
                inner = rebuild(container, list(found.values()))
        self.earlier = {key: value for key, value in self.earlier.items() if key not in self._ambiguous}

    def _places(self, node: Any, outline: Outline) -> PyTree:
        """`node` as a part of a position, with a `Parent` for each leaf."""
        if outline is not None:
            inner = children(node) or {}
            found = {key: self._places(inner[key], own) for key, own in outline}
            return found if isinstance(node, Mapping) else rebuild(node, list(found.values()))
        layout = Independent(self._entries[node])._layout()
        leaves = []
        start = 0
        for shape, constant in zip(layout.shapes, layout.constants, strict=True):
            leaves.append(constant if shape is None else Parent(node, start, shape))
            start = start if shape is None else leaves[-1].stop
        return jax.tree.unflatten(layout.structure, leaves)

    def checked(self, function: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
        """`function`, giving priors or an error that names the entry."""

        def call(earlier: PyTree) -> PyTree:
            try:
                given = function(earlier)
            except KeyError as error:
                raise ValueError(self._unread(error.args[0] if error.args else None)) from error
            except Exception as error:
                raise self._explained(error) from error
            try:
                priors = read(given, f"{self._name}(p)")
            except _UNTRACEABLE as error:
                raise self._explained(error) from error
            if not jax.tree.leaves(priors, is_leaf=_is_prior):
                raise TypeError(f"The function `{self._name}` must give a prior, but gives {given!r}.")
            return priors

        return call

    def _unread(self, key: Any) -> str:
        start = f"The function `{self._name}` reads {key!r}"
        if key in self._ambiguous:
            return f"{start}, which names an entry in more than one of the dicts around it. Rename one."
        cause = "which is no such entry"
        if key == self._own:
            cause = "which is its own entry"
        elif key in self._later:
            cause = "which is written after it"
        return f"{start}, {cause}. It gets only the entries written before it: {list(self.earlier)}."

    def _explained(self, error: Exception) -> Exception:
        # `as_floats` reports a failed conversion in its own words.
        if isinstance(error, _UNTRACEABLE) or isinstance(error.__context__, _UNTRACEABLE):
            return TypeError(
                f"JAX cannot trace the function `{self._name}` ({type(error).__name__}). Write it with "
                "`jax.numpy`, and `jnp.where` for an `if`. NumPy and SciPy cannot take the values in `p`."
            )
        message = f"The function `{self._name}` raised {type(error).__name__}: {error}"
        if not isinstance(error, TypeError):
            return ValueError(message)
        return TypeError(
            f"{message}\nIts one argument is a dict of the entries written before it: {list(self.earlier)}."
        )


def _outline(tree: PyTree) -> Outline:
    inner = children(tree)
    return None if inner is None else tuple((key, _outline(child)) for key, child in inner.items())


def _as_written(
    node: Any, outline: Outline, around: tuple[Any, ...]
) -> Iterator[tuple[int, tuple[Any, ...]]]:
    """Each leaf, with the containers around it: their outlines, and the key that leads to it."""
    if outline is None:
        yield node, around
    for key, inner in outline or ():
        yield from _as_written((children(node) or {})[key], inner, (*around, (node, outline, key)))


def _total(sizes: tuple[tuple[int, int], ...]) -> tuple[int, int]:
    return sum(hidden for hidden, _ in sizes), sum(physical for _, physical in sizes)


def _digest(conditional: Conditional) -> tuple[Any, list[bytes]]:
    arrays = [leaf for leaf in jax.tree.leaves(conditional) if isinstance(leaf, np.ndarray)]
    return conditional.program, [array.tobytes() for array in arrays]
