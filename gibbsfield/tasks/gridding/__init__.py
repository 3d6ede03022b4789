"""The steps of `gibbsfield.interpolate`, in the positions of the output grid."""
