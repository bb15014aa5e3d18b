from .plain_operation import PlainOperation as PlainOperation
