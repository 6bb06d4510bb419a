/* Every entry of a state table has a lease, which lapses when it goes unused. So nothing needs sweeping. */
#pragma once

#include "balancer/packet.h"

#define CLOCK_BITS 40

/* A lease as one word, so that its fields are read together. */
union lease_word {
	struct lease lease;
	__u64 word;
};

/* Jiffies: the verifier turns this into one load, where the nanosecond clock costs a third of a packet. */
INLINE __u64 now(void)
{
	return bpf_jiffies64();
}

INLINE __u64 seconds(__u64 count)
{
	return count * settings.ticks_per_second;
}

/* An entry that was used in the last two seconds has been idle for less than this, by its own record. */
INLINE __u64 active_time(void)
{
	return seconds(5) / 2;
}

INLINE __u64 lease_word(const struct lease *lease)
{
	return READ_ONCE(*(__u64 *)lease);
}

INLINE __u64 new_lease(__u64 time, __u8 state, enum grade grade)
{
	return (union lease_word){ { time, time >> 32, 0, state, grade } }.word;
}

INLINE void set_lease(struct lease *lease, __u64 word)
{
	WRITE_ONCE(*(__u64 *)lease, word);
}

/* Another CPU may have read the clock later than we did, so the future counts as now. */
INLINE __u64 idle_at(__u64 word, __u64 time)
{
	__u64 idle = (time - word) << (64 - CLOCK_BITS), is_future = idle >> 63;

	barrier_value(is_future);
	return (idle & (is_future - 1)) >> (64 - CLOCK_BITS);
}

INLINE __u64 idle_time(const struct lease *lease)
{
	return idle_at(lease_word(lease), now());
}

INLINE bool is_live(const struct lease *lease, __u64 idle_timeout)
{
	return idle_time(lease) < (seconds(lease->timeout) ?: idle_timeout);
}

/* Leaves the state alone, which another CPU may be changing. */
INLINE void mark_used(struct lease *lease, __u64 time)
{
	WRITE_ONCE(lease->used, time);
	WRITE_ONCE(lease->used_high, time >> 32);
}

/* Cores share this memory, so a busy entry is written only four times a second. */
INLINE void renew(struct lease *lease)
{
	__u64 time = now();

	if (idle_at(lease_word(lease), time) > settings.ticks_per_second / 4)
		mark_used(lease, time);
}

/* Compare-and-swap needs Linux 5.12, so what must change at once takes one of these. */
INLINE struct lease_lock *lock_for(__u32 index)
{
	return lookup(&lease_locks, index % LEASE_LOCKS);
}
