"""A Pyomo model as matrices, with the way back from each row and column to its component."""

import threading

import numpy as np
import pyomo.core as pyomo
from pyomo.common.errors import InfeasibleConstraintException, InvalidConstraintError, InvalidExpressionError
from pyomo.repn.plugins.standard_form import BoundType, LinearStandardFormCompiler, StandardFormFormat
from scipy import sparse

from lpmdp.base.errors import InfeasibleError, InputError
from lpmdp.lp.matrices import Matrices

# Pyomo's compiler turns the garbage collector off and on, which two at once would leave off.
_COMPILER = threading.Lock()


def compiled(model: pyomo.ConcreteModel) -> Matrices:
    """Pyomo's own HiGHS interface cannot set a basis, and loses tiny and huge coefficients without a word."""
    try:
        with _COMPILER:
            form = LinearStandardFormCompiler().write(model, format=StandardFormFormat.MIXED_STANDARD_FORM)
    except InfeasibleConstraintException as error:
        raise InfeasibleError(f"No policy meets the limits: the {error}.") from None
    except (InvalidConstraintError, InvalidExpressionError) as error:
        raise InputError(f"{error} Only linear models can be solved: write it with linear terms.") from None
    except ValueError as error:
        raise InputError(f"The Pyomo model cannot be compiled to a linear program. {error}") from None
    if len(form.objectives) != 1:
        raise InputError(f"The Pyomo model has {len(form.objectives)} active objectives. Keep one active.")
    # A constraint with two bounds comes as two rows. They are joined again, so that each has one dual.
    first = {id(entry.constraint): at for at, entry in reversed(list(enumerate(form.rows)))}
    kept = sorted(first.values())
    position = {at: row for row, at in enumerate(kept)}
    row_lower, row_upper = np.full(len(kept), -np.inf), np.full(len(kept), np.inf)
    for entry, bound in zip(form.rows, form.rhs, strict=True):
        row = position[first[id(entry.constraint)]]
        if entry.bound_type != BoundType.UPPER:
            row_lower[row] = bound
        if entry.bound_type != BoundType.LOWER:
            row_upper[row] = bound
    bounds = np.array([variable.bounds for variable in form.columns], dtype=float).reshape(-1, 2)
    matrices = Matrices(
        cost=form.c.toarray()[0],
        offset=float(form.c_offset[0]),
        matrix=sparse.csr_array(form.A)[kept],
        row_lower=row_lower,
        row_upper=row_upper,
        lower=np.where(np.isnan(bounds[:, 0]), -np.inf, bounds[:, 0]),
        upper=np.where(np.isnan(bounds[:, 1]), np.inf, bounds[:, 1]),
        integer=np.array([variable.is_integer() for variable in form.columns], dtype=bool),
        variables=form.columns,
        constraints=[form.rows[at].constraint for at in kept],
    )
    if not (np.isfinite(matrices.cost).all() and np.isfinite(matrices.matrix.data).all()):
        raise InputError("The Pyomo model has a coefficient that is NaN or infinite. Make every one a finite number.")
    for variable in form.columns:
        if not (variable.is_continuous() or variable.is_integer()):
            raise InputError(
                f"The domain of {variable.name} has uneven gaps, which a linear program would pass over. "
                "Write it as a sum over binary variables."
            )
    return matrices
