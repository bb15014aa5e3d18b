from .fused_operation import FusedOperation as FusedOperation
