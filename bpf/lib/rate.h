/* A token bucket, kept as the time at which it will be full again. */
#pragma once

#include "lib/base.h"

/* Returns whether one more event may happen now, and if so counts it. */
INLINE bool is_within_rate(__u64 *full_at, const __u64 interval_ns, const __u64 burst)
{
	__u64 time = bpf_ktime_get_ns();

	if (*full_at > time + (burst - 1) * interval_ns)
		return false;
	*full_at = (*full_at > time ? *full_at : time) + interval_ns;
	return true;
}
