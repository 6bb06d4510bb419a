/*
 * The state tables. A key may lie in either of two sets of 16 entries, and an entry's id is its index in its table.
 * A set's tags say which entry to read. Those of flows lie apart from the entries, where they stay in the CPU's cache.
 */
#pragma once

#include "balancer/state/hashes.h"
#include "balancer/state/lease.h"

#define NO_ENTRY 0xffffffff

INLINE bool holds_flows(enum table table)
{
	return table <= TABLE_TCP_FLOWS;
}

INLINE enum table flow_table(const struct packet *p)
{
	return is_tcp(p) ? TABLE_TCP_FLOWS : TABLE_FLOWS;
}

INLINE enum table table_of_flow(__u32 id)
{
	return id / WAYS >= settings.tables[TABLE_FLOWS].sets ? TABLE_TCP_FLOWS : TABLE_FLOWS;
}

/* An open TCP connection may be silent until its first keep-alive, so it has a timeout of its own. */
INLINE __u64 idle_timeout(const struct packet *p, const struct service *service)
{
	return is_tcp(p) ? settings.tables[TABLE_TCP_FLOWS].lifetime : service->idle_ticks;
}

INLINE const volatile struct table_shape *shape_of(__u64 table)
{
	barrier_value(table);
	return &settings.tables[table % TABLE_SLOTS];
}

/* The sets depend on the low 56 bits of the hash alone, which is all that a record keeps of it. */
INLINE __u32 first_set(const volatile struct table_shape *shape, __u64 hash)
{
	return shape->first_set + scale(hash >> 24, shape->sets);
}

INLINE __u32 second_set(const volatile struct table_shape *shape, __u64 hash)
{
	return shape->first_set + scale(mix(hash << 8) >> 32, shape->sets);
}

/* The entry that a key takes if it can, so that the fast path can fetch it before the tags have said so. */
INLINE __u32 home_of(const volatile struct table_shape *shape, __u64 hash)
{
	return first_set(shape, hash) * WAYS + (hash >> 16) % WAYS;
}

/* Each of these returns NULL for NO_ENTRY. */
INLINE struct flow *flow_at(__u32 id)
{
	return lookup(&flows, id);
}

INLINE struct record_set *record_set_at(enum table table, __u32 set)
{
	if (table == TABLE_HANDSHAKES)
		return lookup(&handshakes, set);
	if (table == TABLE_SEARCHES)
		return lookup(&searches, set);
	return table == TABLE_LEARNED_CIDS ? lookup(&learned_cids, set) : lookup(&admissions, set);
}

INLINE struct record *record_at(enum table table, __u64 id)
{
	struct record_set *set = record_set_at(table, id / WAYS);

	barrier_value(id);
	return set ? &set->records[id % WAYS] : NULL;
}

/* The lease is the first member of a record, and the tags of a record_set. */
INLINE struct lease *lease_at(enum table table, __u32 id)
{
	if (!holds_flows(table))
		return (struct lease *)record_at(table, id);

	struct flow *flow = flow_at(id);

	return flow ? &flow->lease : NULL;
}

INLINE struct tags *tags_at(enum table table, __u32 set)
{
	return holds_flows(table) ? lookup(&flow_tags, set) : (struct tags *)record_set_at(table, set);
}

INLINE __u16 *tag_at(enum table table, __u64 id)
{
	struct tags *tags = tags_at(table, id / WAYS);

	barrier_value(id);
	return tags ? &tags->ways[id % WAYS] : NULL;
}

/* Starts loading the tags of both sets from memory, for a lookup that is sure to come. */
INLINE void prefetch_tags(const enum table table, __u64 hash)
{
	const struct tags *first = tags_at(table, first_set(&settings.tables[table], hash));
	const struct tags *second = tags_at(table, second_set(&settings.tables[table], hash));

	if (first && second) {
		READ_ONCE(first->ways[0]);
		READ_ONCE(second->ways[0]);
	}
}

/* Compares four tags at a time. Most searches of a set are for a key that it does not have. */
INLINE bool has_tag(const struct tags *tags, __u16 tag)
{
	const __u64 ones = 0x0001000100010001;
	__u64 zeros = 0;

#pragma unroll
	for (int i = 0; i < WAYS / 4; i++) {
		__u64 differences = ((const __u64 *)tags)[i] ^ tag * ones;

		zeros |= (differences - ones) & ~differences;
	}
	return zeros & ones << 15;
}
