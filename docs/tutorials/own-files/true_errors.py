from pathlib import Path

import xarray as xr

truth = xr.load_dataset("truth.nc")
for folder in ("forecast", "first", "analysis"):
    members = [xr.load_dataset(path) for path in Path(folder).glob("member_*.nc")]
    error = sum(members) / len(members) - truth
    rmse = (error**2).mean() ** 0.5
    print(f"{folder:8}  temp {rmse.temp:.3f}  salt {rmse.salt:.4f}")
