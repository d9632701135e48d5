"""The name under which receivers import `codes.frame.break_ties`."""

from codes.frame import break_ties as break_ties
