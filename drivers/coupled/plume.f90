! A plume that drifts, spreads and grows on a periodic plane, in single precision. Each MPI rank has
! some rows, and a row of halo on either side.
!
!   plume start FILE SEED            makes a first state
!   plume advance FILE STEPS WIND    steps the file forward, in place
!   plume couple                     takes its states, steps and wind from hpcpf
program plume
    use, intrinsic :: iso_c_binding
    use hpcpf
    implicit none

    interface  ! see ranks.c
        subroutine start_ranks(rank, ranks) bind(c)
            import
            integer(c_int), intent(out) :: rank, ranks
        end subroutine
        subroutine end_ranks() bind(c)
        end subroutine
        subroutine swap_halo(c, nx, rows) bind(c)
            import
            real(c_float) :: c(*)
            integer(c_int), value :: nx, rows
        end subroutine
        subroutine use_file(path, action, c, nx, ny, first, rows) bind(c)
            import
            character(kind=c_char) :: path(*)
            character(kind=c_char), value :: action
            real(c_float) :: c(*)
            integer(c_int), value :: nx, ny, first, rows
        end subroutine
    end interface

    integer, parameter :: nx = 32, ny = 24
    real(c_float), allocatable, target :: c(:, :)
    character(4096) :: mode, path, word
    integer :: rank, ranks, first, rows, steps
    real(c_double) :: wind

    call start_ranks(rank, ranks)
    first = rank*ny/ranks
    rows = (rank + 1)*ny/ranks - first
    allocate (c(nx, 0:rows + 1))
    call get_command_argument(1, mode)
    call get_command_argument(2, path)
    call get_command_argument(3, word)

    select case (mode)
    case ("couple")
        call hpcpf_part("c", c(:, 1:rows), first*nx + 1)
        do
            steps = hpcpf_sync()
            if (steps == 0) exit
            call advance(steps, real(hpcpf_parameter_or("wind", 0.3_c_double)))
        end do
    case ("advance")
        read (word, *) steps
        call get_command_argument(4, word)
        read (word, *) wind
        call use_file(trim(path)//c_null_char, "r", c(:, 1:rows), nx, ny, first, rows)
        call advance(steps, real(wind))
        call use_file(trim(path)//c_null_char, "w", c(:, 1:rows), nx, ny, first, rows)
    case ("start")
        call make_blob(word)
        call use_file(trim(path)//c_null_char, "c", c(:, 1:rows), nx, ny, first, rows)
    case default
        error stop "usage: plume start|advance|couple [FILE NUMBER [WIND]]"
    end select
    call end_ranks()

contains

    subroutine advance(steps, wind)
        integer, intent(in) :: steps
        real, intent(in) :: wind
        real, dimension(nx, rows) :: here, west, east
        integer :: step
        do step = 1, steps
            call swap_halo(c, nx, rows)  ! so the halo is no state
            here = c(:, 1:rows)
            west = cshift(here, -1)
            east = cshift(here, 1)
            c(:, 1:rows) = here - wind*(here - west) + 0.01*here*(1 - here) &
                           + 0.05*(west + east + c(:, 0:rows - 1) + c(:, 2:rows + 1) - 4*here)
        end do
    end subroutine

    subroutine make_blob(seed)
        character(*), intent(in) :: seed
        real :: number
        integer :: i, j
        read (seed, *) number
        do concurrent(i=1:nx, j=1:rows)
            c(i, j) = exp(-((i - 12 - 2*sin(7*number))**2 + (first + j - 12 - 2*sin(11*number))**2)/30)
        end do
    end subroutine
end program
