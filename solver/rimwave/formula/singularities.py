"""Where a formula may be infinite, and whether it may jump."""

from collections.abc import Collection

from rimwave.formula.expression import Expression, call, nodes

_SWITCHES = ("sign", "floor", "ceil", "where", "<", "<=", ">", ">=", "==", "!=", "atan2", "/")


def denominators(root: Expression) -> list[Expression]:
    """Parts that change their sign where the formula has a pole. Some may cancel."""
    found = []
    for node in nodes(root):
        if node.operation == "/":
            found += _factors(node.operands[1])
        elif node.operation == "^" and not (node.operands[1].value or -1) > 0:
            found += _factors(node.operands[0])
        elif node.operation == "tan":
            found.append(call("cos", node.operands[0]))
    return list(dict.fromkeys(found))


def _factors(product: Expression) -> list[Expression]:
    if product.operation == "*":
        return [x for operand in product.operands for x in _factors(operand)]
    if product.operation in ("^", "/", "abs", "sqrt", "negate"):
        return _factors(product.operands[0])
    return [product]


def may_jump(root: Expression, variables: Collection[str]) -> bool:
    """False if it is sure to be continuous in these."""
    return any(x.operation in _SWITCHES and x.variables & set(variables) for x in nodes(root))
