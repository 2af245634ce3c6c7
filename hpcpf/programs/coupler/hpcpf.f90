! Couples a Fortran program to hpcpf in memory. Link it with hpcpf.c. See hpcpf.h for the meanings.
!
!     call hpcpf_field("temp", temp)
!     do
!         steps = hpcpf_sync()
!         if (steps == 0) exit
!         call advance(steps, hpcpf_time(), hpcpf_parameter("viscosity"))
!     end do
!
! An array may have any rank and either precision. It must be contiguous, and have the attribute
! `target`, without which the compiler may take it that hpcpf_sync leaves it alone.
module hpcpf
    use, intrinsic :: iso_c_binding
    use, intrinsic :: iso_fortran_env, only: error_unit, output_unit
    implicit none
    private
    public :: hpcpf_field, hpcpf_part, hpcpf_sync, hpcpf_time, hpcpf_member, hpcpf_seed
    public :: hpcpf_parameter, hpcpf_parameter_or

    interface hpcpf_field
        module procedure field_double, field_float
    end interface

    ! hpcpf_part(name, values, first) counts `first` from 1.
    interface hpcpf_part
        module procedure part_double, part_float, far_part_double, far_part_float
    end interface

    abstract interface
        subroutine registration(name, values, count, first) bind(c)
            import
            character(kind=c_char), intent(in) :: name(*)
            type(c_ptr), value :: values
            integer(c_long), value :: count, first
        end subroutine

        integer(c_long) function whole_number() bind(c)
            import
        end function
    end interface

    procedure(registration), bind(c, name="hpcpf_part") :: c_part
    procedure(registration), bind(c, name="hpcpf_part_float") :: c_part_float
    procedure(whole_number), bind(c, name="hpcpf_sync") :: c_sync
    procedure(whole_number), bind(c, name="hpcpf_member") :: c_member
    procedure(whole_number), bind(c, name="hpcpf_seed") :: c_seed

    interface
        real(c_double) function hpcpf_time() bind(c)
            import
        end function

        real(c_double) function c_parameter(name) bind(c, name="hpcpf_parameter")
            import
            character(kind=c_char), intent(in) :: name(*)
        end function

        real(c_double) function c_parameter_or(name, usual) bind(c, name="hpcpf_parameter_or")
            import
            character(kind=c_char), intent(in) :: name(*)
            real(c_double), value :: usual
        end function
    end interface

contains

    subroutine field_double(name, values)
        character(*), intent(in) :: name
        real(c_double), target, intent(inout) :: values(..)
        call far_part_double(name, values, 1_c_long)
    end subroutine

    subroutine field_float(name, values)
        character(*), intent(in) :: name
        real(c_float), target, intent(inout) :: values(..)
        call far_part_float(name, values, 1_c_long)
    end subroutine

    subroutine part_double(name, values, first)
        character(*), intent(in) :: name
        real(c_double), target, intent(inout) :: values(..)
        integer(c_int), intent(in) :: first
        call far_part_double(name, values, int(first, c_long))
    end subroutine

    subroutine part_float(name, values, first)
        character(*), intent(in) :: name
        real(c_float), target, intent(inout) :: values(..)
        integer(c_int), intent(in) :: first
        call far_part_float(name, values, int(first, c_long))
    end subroutine

    subroutine far_part_double(name, values, first)
        character(*), intent(in) :: name
        real(c_double), target, intent(inout) :: values(..)
        integer(c_long), intent(in) :: first
        if (size(values, kind=c_long) == 0) return
        if (.not. is_contiguous(values)) call refuse(name)
        call c_part(trim(name)//c_null_char, c_loc(values), size(values, kind=c_long), first - 1)
    end subroutine

    subroutine far_part_float(name, values, first)
        character(*), intent(in) :: name
        real(c_float), target, intent(inout) :: values(..)
        integer(c_long), intent(in) :: first
        if (size(values, kind=c_long) == 0) return
        if (.not. is_contiguous(values)) call refuse(name)
        call c_part_float(trim(name)//c_null_char, c_loc(values), size(values, kind=c_long), first - 1)
    end subroutine

    subroutine refuse(name)
        character(*), intent(in) :: name
        write (error_unit, "(3a)") "hpcpf coupler: the array of ", trim(name), &
            " is not contiguous. Register each of its rows with hpcpf_part."
        error stop 1
    end subroutine

    integer function hpcpf_sync()
        flush (output_unit)
        hpcpf_sync = int(c_sync())
    end function

    integer function hpcpf_member()
        hpcpf_member = int(c_member())
    end function

    integer function hpcpf_seed()
        hpcpf_seed = int(c_seed())
    end function

    real(c_double) function hpcpf_parameter(name)
        character(*), intent(in) :: name
        hpcpf_parameter = c_parameter(trim(name)//c_null_char)
    end function

    real(c_double) function hpcpf_parameter_or(name, usual)
        character(*), intent(in) :: name
        real(c_double), intent(in) :: usual
        hpcpf_parameter_or = c_parameter_or(trim(name)//c_null_char, usual)
    end function
end module
