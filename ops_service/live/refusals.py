"""Why an order is not taken."""


class OrderError(ValueError):
    """An order that makes no sense."""


class OrderConflict(OrderError):
    """An order that cannot be taken as things stand."""


class NotFound(OrderError):
    """An order about something that does not exist."""


class Busy(OrderError):
    """An order that may be taken later."""
