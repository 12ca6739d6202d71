"""The reducers for numpy, torch, scipy's sparse arrays and xarray."""

from __future__ import annotations

import gc
import sys
from hashlib import sha256
from typing import Any

from olecache._memoize.reducers.extra_attributes import get_extra_attributes
from olecache._support.digest_rules import Rule

State = tuple[Any, ...]

#: An array that is not contiguous is copied in chunks of about this many bytes.
_CHUNK_BYTES = 2**20
# Attributes that a reducer reads through the public API, or that cache derived values.
_MASKED_ARRAY_INTERNALS = frozenset(
    {"_mask", "_fill_value", "_hardmask", "_sharedmask", "_isfield", "_basedict"}
)
_MEMMAP_INTERNALS = frozenset({"_mmap", "filename", "offset", "mode"})
_SPARSE_INTERNALS = frozenset(
    {"data", "indices", "indptr", "coords", "row", "col", "rows", "offsets", "dtype", "maxprint"}
    | {"_shape", "_dict", "has_canonical_format", "_has_canonical_format", "_has_sorted_indices"}
)


def _reduce_dtype(dtype: Any) -> State:
    """`dtype.str` has the size and the byte order. The `repr` has the fields and the options."""
    details = None if dtype.kind in "biufc" else repr(dtype)
    return dtype.str, details, dtype.metadata and dict(dtype.metadata)


def _reduce_array(array: Any) -> State:
    numpy = sys.modules["numpy"]
    base, dtype = numpy.asarray(array), array.dtype
    if dtype.names:  # The padding between its fields is undefined.
        values: Any = [base[name] for name in dtype.names]
    elif dtype.hasobject:
        values = base.ravel().tolist()
    elif dtype.char in "gG":  # So is the padding of a long double.
        values = base.astype(str)
    else:
        values = _digest_array_bytes(numpy, base)
    state: Any = None
    if (masked := sys.modules.get("numpy.ma")) and isinstance(array, masked.MaskedArray):
        fill_value = None if array is masked.masked else array.fill_value
        mask = masked.getmaskarray(array), fill_value, array.hardmask
        state = mask, get_extra_attributes(array, _MASKED_ARRAY_INTERNALS)
    elif type(array) not in (numpy.ndarray, numpy.memmap):
        state = get_extra_attributes(
            array, _MEMMAP_INTERNALS if isinstance(array, numpy.memmap) else ()
        )
    return _reduce_dtype(dtype), array.shape, values, state


def _digest_array_bytes(numpy: Any, array: Any) -> bytes:
    """Digest the elements in C order, whatever the memory layout."""
    digest = sha256()
    if array.nbytes:
        chunks = (
            [array.reshape(-1)]
            if array.flags.c_contiguous
            else numpy.nditer(
                array,
                ["external_loop", "buffered"],
                [["readonly", "contig"]],
                order="C",
                buffersize=_CHUNK_BYTES // array.itemsize + 1,
            )
        )
        for chunk in chunks:
            digest.update(numpy.ascontiguousarray(chunk).view(numpy.uint8))
    return digest.digest()


def _reduce_tensor(tensor: Any) -> Any:
    """An `nn.Module` needs no reducer: its pickle is deterministic apart from its tensors."""
    torch = sys.modules["torch"]
    has_standard_storage = type(tensor).__torch_dispatch__ is torch.Tensor.__torch_dispatch__
    if tensor.is_nested or not has_standard_storage:
        return NotImplemented
    base = tensor.detach().as_subclass(torch.Tensor) if tensor.layout == torch.strided else tensor
    values: Any = None
    if tensor.layout != torch.strided:
        coordinates = tensor.detach().to_sparse().coalesce()
        values = coordinates.indices(), coordinates.values()
    elif tensor.is_quantized:
        values = str(tensor.qscheme()), tensor.int_repr(), tensor.dequantize()
    elif not tensor.is_meta:
        flat = base.cpu().resolve_conj().resolve_neg().reshape(-1)
        if flat.stride() != (1,):
            flat = flat.clone(memory_format=torch.contiguous_format)
        as_bytes = flat.view(torch.uint8)
        values = as_bytes.numpy() if "numpy" in sys.modules else bytes(as_bytes.tolist())
    layout = str(tensor.dtype), tuple(tensor.shape), str(tensor.layout), str(tensor.device)
    gradient = tensor.requires_grad, tensor.grad if tensor.is_leaf else None
    return layout, values, gradient, get_extra_attributes(tensor)


def _reduce_sparse(matrix: Any) -> State:
    """scipy may sort a matrix's entries in place when it reads them, so digest a sorted copy."""
    entries = matrix.tocoo(copy=True)
    entries.sum_duplicates()
    indexes = getattr(entries, "coords", None) or (entries.row, entries.col)
    state = getattr(matrix, "blocksize", None), get_extra_attributes(matrix, _SPARSE_INTERNALS)
    return matrix.shape, [item.astype("int64") for item in indexes], entries.data, state


def _reduce_variable(variable: Any) -> State:
    """Reading `data` does not compute a dask array."""
    return variable.dims, variable.data, variable.attrs, variable.encoding


def _reduce_xarray(container: Any) -> State:
    indexes = {name: type(index) for name, index in container.xindexes.items()}
    coordinates = {name: item.variable for name, item in container.coords.items()}
    if hasattr(container, "data_vars"):
        variables = {name: item.variable for name, item in container.data_vars.items()}
        values = variables, container.attrs, container.encoding
    else:
        values = container.name, container.variable, None
    return values, coordinates, indexes, get_extra_attributes(container)


def _reduce_ufunc(ufunc: Any) -> list[Any]:
    """Only the garbage collector can see the function inside a ufunc from `frompyfunc`."""
    return [ufunc.__name__, *filter(callable, gc.get_referents(ufunc))]


REDUCERS: dict[type | str, Rule] = {
    "numpy.ndarray": _reduce_array,
    "numpy.dtype": _reduce_dtype,
    "numpy.ufunc": _reduce_ufunc,
    "torch.Tensor": _reduce_tensor,
    "scipy.spmatrix": _reduce_sparse,
    "scipy.sparray": _reduce_sparse,
    "xarray.Variable": _reduce_variable,
    "xarray.DataArray": _reduce_xarray,
    "xarray.Dataset": _reduce_xarray,
}
