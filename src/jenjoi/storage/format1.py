"""Format 1, which commit 586cd06 wrote, and its migration to format 2. Nothing here may change."""

from typing import Any

# Each record's entries. Any other is a sign of damage.
RECORDS = {
    "model": (
        "params mean scale sea surrogate forecast_error bandwidth ensemble_weight relaxation past future "
        "state_shape periodic homogeneous network labels tasks period marginal projection tolerance"
    ),
    "labels": "variables dims coords time calendar time_step time_origin attrs dataset channel_dim",
    "patch_network": "patch periodic width dilations",
    "unet": "periodic widths blocks",
    "flow": "entry rates forcing future substeps",
    "surrogate": "window regression residual past",
    "regression": "matrices patterns responses periodic",
    "spectral_covariance": "eigenvalues shape eigenvectors periodic",
    "eof_covariance": "eigenvalues shape patterns",
    "state": "window key memory unfinished clock",
    "gridded": "values std",
    "interpolated": "values std cells weights",
}


def upgraded(node: Any, grid: Any = None) -> Any:
    """Migrate a description from format 1 to format 2. `grid` describes the enclosing model's grid."""
    if isinstance(node, list):
        return [upgraded(part, grid) for part in node]
    if not isinstance(node, dict) or (kind := next(iter(node))) in ("array", "function", "list", "dict"):
        return node
    if unknown := set(content := node[kind]) - set(RECORDS[kind].split()):
        raise KeyError(*unknown)
    if kind == "model":
        periodic = content["periodic"]
        grid = {"grid": {"shape": content["state_shape"][: len(periodic)], "periodic": periodic}}
    entries = {name: upgraded(part, grid) for name, part in content.items()}
    if kind in ("regression", "spectral_covariance"):
        entries["grid"] = {"grid": grid["grid"] | {"periodic": entries.pop("periodic")}}
    return {kind: entries}
