"""How past outcomes enter the present one."""
