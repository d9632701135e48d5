"""The paper's matrices and formulas, for study and teaching."""
