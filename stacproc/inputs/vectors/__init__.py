"""Vector files and Python objects as layers of shapes and fields, for regions and plots alike."""

from stacproc.inputs.vectors.files import TEXT_SUFFIXES, read_layers, vector_files
from stacproc.inputs.vectors.layer import VectorLayer, labels_of, named_layers, shape_of
from stacproc.inputs.vectors.objects import frame_layer, object_layers

__all__ = [
    "TEXT_SUFFIXES",
    "VectorLayer",
    "frame_layer",
    "labels_of",
    "named_layers",
    "object_layers",
    "read_layers",
    "shape_of",
    "vector_files",
]
