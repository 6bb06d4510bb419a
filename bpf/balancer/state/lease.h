/*
 * The state tables. A key may lie in either of two sets of 16 entries. An entry is a lease, which
 * lapses when it goes unused, so nothing needs sweeping. A lease's id is its index in its table.
 */
#pragma once

#include "balancer/state/tags.h"

#define NO_LEASE 0xffffffff
#define LEASES_IN_CACHE_LINE (64 / sizeof(struct lease))

/* Jiffies: the verifier turns this into one load, where the nanosecond clock costs a third of a packet. */
INLINE __u32 now(void)
{
	return bpf_jiffies64();
}

#define STAMP_LAG 4

/* A little in the past, so that a CPU which read the clock a moment earlier finds no time from the future. */
INLINE __u32 time_stamp(void)
{
	return now() - STAMP_LAG;
}

INLINE __u32 seconds(__u32 count)
{
	return count * settings.ticks_per_second;
}

INLINE __u32 idle_time(const struct lease *lease)
{
	return now() - lease->used;
}

INLINE bool is_live(const struct lease *lease, __u32 lifetime)
{
	return lease->grade != GRADE_FREE && idle_time(lease) < lifetime;
}

/* Cores share this memory, so a busy entry is written only four times a second. */
INLINE void renew(struct lease *lease)
{
	if (idle_time(lease) > settings.ticks_per_second / 4)
		lease->used = time_stamp();
}

/* An entry that was used in the last two seconds has been idle for less than this, by its own record. */
INLINE __u32 active_time(void)
{
	return seconds(5) / 2;
}

/* Whether flows of the previous tables may still be on their way into ours. */
INLINE bool is_importing(void)
{
	const struct import_progress *import = lookup(&import_progress, 0);

	return import && import->deadline && bpf_ktime_get_ns() < import->deadline;
}

INLINE __u32 note_of(const struct lease *lease)
{
	return READ_ONCE(*(__u32 *)lease->note) & 0xffffff;
}

INLINE void set_note(struct lease *lease, __u32 note)
{
	*(__u16 *)lease->note = note;
	lease->note[2] = note >> 16;
}

INLINE struct lease_set *set_at(enum table table, __u32 set)
{
	if (table <= TABLE_TCP_FLOWS)
		return lookup(&flow_leases, set);
	if (table == TABLE_HANDSHAKES)
		return lookup(&handshakes, set);
	return table == TABLE_LEARNED_CIDS ? lookup(&learned_cids, set) : lookup(&admissions, set);
}

/* Returns NULL for NO_LEASE. */
INLINE struct lease *lease_at(enum table table, __u64 id)
{
	struct lease_set *set = set_at(table, id / LEASE_WAYS);

	barrier_value(id);
	return set ? &set->ways[id % LEASE_WAYS] : NULL;
}

INLINE const volatile struct table_shape *shape_of(__u64 table)
{
	barrier_value(table);
	return &settings.tables[table % TABLE_SLOTS];
}

/* The sets depend on the low 56 bits of the hash alone, which is all that a learned CID keeps of it. */
INLINE __u32 first_set(const volatile struct table_shape *shape, __u64 hash)
{
	return shape->first_set + scale(hash >> 24, shape->sets);
}

INLINE __u32 second_set(const volatile struct table_shape *shape, __u64 hash)
{
	return shape->first_set + scale(mix(hash << 8) >> 32, shape->sets);
}

INLINE enum table flow_table(const struct packet *p)
{
	return is_tcp(p) ? TABLE_TCP_FLOWS : TABLE_FLOWS;
}

INLINE enum table table_of_flow(__u32 id)
{
	return enabled(FEATURE_TCP) && id / LEASE_WAYS >= settings.tables[TABLE_FLOWS].sets ? TABLE_TCP_FLOWS : TABLE_FLOWS;
}

/* An open TCP connection may be silent until its first keep-alive, so it has a timeout of its own. */
INLINE __u32 idle_timeout(enum table table, const struct service *service)
{
	return table == TABLE_TCP_FLOWS ? settings.tables[TABLE_TCP_FLOWS].lifetime : service->idle_ticks;
}

INLINE __u32 find_in_set(enum table table, __u32 index, __u32 tag)
{
	const struct lease_set *set = set_at(table, index);

#pragma unroll
	for (int way = 0; set && way < LEASE_WAYS; way++)
		if (set->ways[way].tag == tag)
			return index * LEASE_WAYS + way;
	return NO_LEASE;
}

INLINE __u32 find_in_table(enum table table, const volatile struct table_shape *shape, __u64 hash)
{
	__u32 id = find_in_set(table, first_set(shape, hash), hash);

	return likely(id != NO_LEASE) ? id : find_in_set(table, second_set(shape, hash), hash);
}

/* Returns the id of the lease with this hash, which may have lapsed, or NO_LEASE. */
GLOBAL __u32 find_lease(__u32 table, __u64 hash)
{
	return find_in_table(table, shape_of(table), hash);
}

/* The same for the tables that most packets need. The verifier inlines a lookup only if it knows the map. */
GLOBAL __u32 find_flow_lease(__u64 hash)
{
	return find_in_table(TABLE_FLOWS, &settings.tables[TABLE_FLOWS], hash);
}

GLOBAL __u32 find_handshake_lease(__u64 hash)
{
	return find_in_table(TABLE_HANDSHAKES, &settings.tables[TABLE_HANDSHAKES], hash);
}

INLINE void prefetch_set(enum table table, __u32 index)
{
	const struct lease_set *set = set_at(table, index);

#pragma unroll
	for (int way = 0; set && way < LEASE_WAYS; way += LEASES_IN_CACHE_LINE)
		READ_ONCE(set->ways[way].tag);
}

/* A key that is absent costs a search of both sets. Reading them all at once waits for memory only once. */
INLINE void prefetch_sets(enum table table, __u64 hash)
{
	prefetch_set(table, first_set(&settings.tables[table], hash));
	prefetch_set(table, second_set(&settings.tables[table], hash));
}

INLINE __u32 find_lease_of_flow(const struct packet *p, __u64 hash)
{
	return is_tcp(p) ? find_lease(TABLE_TCP_FLOWS, hash) : find_flow_lease(hash);
}
