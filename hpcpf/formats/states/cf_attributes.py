"""Every attribute of the CF conventions' appendices A and K, and what it means for a prior."""

from enum import StrEnum


class Use(StrEnum):
    #: some part of the reading follows it
    READ = "read"
    #: it may change what the values are, in a way that is looked into and perhaps doubted
    CHECKED = "checked"
    #: a variable that has it is refused, unless plain coordinates or values make it needless
    REFUSED = "refused"
    UNUSED = "unused"


_GROUPS = {
    Use.READ: """
        _FillValue missing_value valid_min valid_max valid_range scale_factor add_offset
        actual_range units standard_name long_name
        axis positive bounds coordinates formula_terms grid_mapping compress
        calendar month_lengths leap_year leap_month
        mesh location cf_role start_index face_dimension node_coordinates edge_coordinates
        face_coordinates volume_coordinates edge_node_connectivity face_node_connectivity
        volume_node_connectivity
    """,
    Use.CHECKED: "cell_methods climatology flag_values flag_masks units_metadata",
    Use.REFUSED: """
        aggregated_data aggregated_dimensions coordinate_interpolation geometry location_index_set
    """,
    Use.UNUSED: """
        Conventions title history institution source references comment featureType
        ancillary_variables cell_measures external_variables computed_standard_name flag_meanings
        standard_error_multiplier select dimensions instance_dimension sample_dimension
        quantization quantization_nsb quantization_nsd algorithm implementation
        geometry_type interior_ring node_count nodes part_node_count
        topology_dimension edge_dimension volume_dimension volume_shape_type
        boundary_node_connectivity edge_face_connectivity face_edge_connectivity
        face_face_connectivity volume_edge_connectivity volume_face_connectivity
        volume_volume_connectivity
    """,
}
ATTRIBUTES = {name: use for use, names in _GROUPS.items() for name in names.split()}

#: The methods of appendix E that give some other quantity than they were applied to.
DERIVED_METHODS = (
    *("anomaly_wrt", "maximum_absolute_value", "minimum_absolute_value", "mean_absolute_value"),
    *("mean_of_upper_decile", "range", "root_mean_square", "standard_deviation"),
    *("sum_of_squares", "variance"),
)
#: Appendix C: words after a standard name.
MODIFIERS = ("detection_minimum", "number_of_observations", "standard_error", "status_flag")

#: Attributes that CF lacks, in lower case and without underscores: of packing, each with its
#: harmless value and CF's name for it, and of missing values.
OTHER_PACKING = {
    **dict.fromkeys(("scale", "slope", "scalefactor", "scalingfactor"), (1.0, "scale_factor")),
    **dict.fromkeys(("offset", "intercept", "addoffset"), (0.0, "add_offset")),
}
OTHER_CODES = (
    *("fillvalue", "fill", "missing", "missingvalue", "fmissingvalue", "missingdata"),
    *("badvalue", "badvaluescaled", "nodata", "nodatavalue", "undef"),
)
