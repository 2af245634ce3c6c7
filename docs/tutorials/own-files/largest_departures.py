import hpcpf

table = hpcpf.open_run("first").feedback.to_dataframe().set_index("line")
table["size"] = table.forecast_departure.abs()
print(table.nlargest(8, "size")[["lat", "lon", "depth", "forecast_departure", "forecast_spread"]])
