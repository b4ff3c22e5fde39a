# COMPAT: markovspec.compiler.evaluation.arrays -> markovspec.language.expressions.arrays
from markovspec.language.expressions.arrays import (  # noqa: F401
    Columns,
    distinct,
    integers,
    is_whole,
    numbers,
    spread,
    values,
)
