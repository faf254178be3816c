from trackstop_allocator.common.logs import Throttle as Throttle
