"""How a count fades or varies with time: kernels, schedules, and the scan that sums a stream."""
