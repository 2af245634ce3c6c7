! A snowpack of one layer, in daily steps. It knows nothing of hpcpf.
!
! It reads a namelist from standard input, the weather from a table with no heading, and its state
! from a start file. It writes a row for each day, and at the end a dump of its state.
!
! Melt follows the air's temperature and the absorbed sunshine (Pellicciotti et al. 2005). The
! albedo and the density relax towards limits that depend on whether the snow is wet.
program snow
  implicit none
  integer, parameter :: dp = kind(1d0)
  real(dp), parameter :: day_seconds = 86400, freezing = 273.15_dp, fusion = 334000

  ! The state: kg/m2 of ice and of water, the depth in m, and the albedo.
  real(dp) :: ice, water, depth, albedo

  real(dp) :: melt_factor = 2         ! kg/m2 a day for each kelvin above freezing
  real(dp) :: sun_share = 0.3_dp      ! the part of the absorbed sunshine that melts snow
  real(dp) :: freeze_factor = 0.5_dp  ! kg/m2 a day for each kelvin below freezing
  real(dp) :: capacity = 0.05_dp      ! the water that the snow holds, as a part of its ice
  real(dp) :: fresh_density = 100, dry_density = 300, wet_density = 500  ! kg/m3
  real(dp) :: settling_days = 10

  integer :: first_day = 0, last_day = 99999999  ! as YYYYMMDD
  character(256) :: weather_file = 'weather.txt', start_file = 'start.txt'
  character(256) :: out_file = 'out.txt', dump_file = 'dump.txt'

  namelist /run/ first_day, last_day, weather_file, start_file, out_file, dump_file
  namelist /physics/ melt_factor, sun_share, freeze_factor, capacity, fresh_density, &
    dry_density, wet_density, settling_days

  real(dp) :: sun, snowfall, rain, air, runoff
  integer :: weather, output, unit, status, year, month, day, date

  read (*, run)
  read (*, physics)
  open (newunit=unit, file=start_file, status='old')
  read (unit, *) ice, water, depth, albedo
  close (unit)

  open (newunit=weather, file=weather_file, status='old')
  open (newunit=output, file=out_file, status='replace')
  do
    read (weather, *, iostat=status) year, month, day, sun, snowfall, rain, air
    if (is_iostat_end(status)) exit
    if (status /= 0) error stop 'the weather has a row that cannot be read'
    date = 10000*year + 100*month + day
    if (date < first_day) cycle
    if (date > last_day) exit
    call step(air - freezing)
    write (output, '(i4, 2i3, f10.4, 2f10.2)') year, month, day, depth, ice + water, runoff
  end do
  close (output)

  open (newunit=unit, file=dump_file, status='replace')
  write (unit, '(4d25.17)') ice, water, depth, albedo
  close (unit)

contains

  subroutine step(celsius)
    real(dp), intent(in) :: celsius
    real(dp) :: melt, frozen, density, limit
    logical :: is_wet

    if (ice <= 0) albedo = 0.85_dp
    ice = ice + snowfall
    depth = depth + snowfall/fresh_density
    albedo = albedo + (0.85_dp - albedo)*min(1.0_dp, snowfall/10)

    melt = 0
    if (celsius > -2) then
      melt = melt_factor*celsius + sun_share*(1 - albedo)*sun*day_seconds/fusion
      melt = min(ice, max(melt, 0.0_dp))
    end if
    if (melt > 0) depth = depth*(1 - melt/ice)
    frozen = min(water, freeze_factor*max(-celsius, 0.0_dp))
    ice = ice - melt + frozen
    water = water + melt + rain - frozen
    runoff = max(0.0_dp, water - capacity*ice)
    water = water - runoff

    if (ice <= 0) then
      depth = 0
      return
    end if
    is_wet = melt > 0
    albedo = 0.5_dp + (albedo - 0.5_dp)*exp(-merge(0.2_dp, 0.02_dp, is_wet))
    density = min(917.0_dp, (ice + water)/max(depth, tiny(depth)))
    limit = merge(wet_density, dry_density, is_wet)
    if (density < limit) density = limit + (density - limit)*exp(-1/settling_days)
    depth = (ice + water)/density
  end subroutine step

end program snow
