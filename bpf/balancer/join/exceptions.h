/*
 * All that the balancer remembers under `join`: the connections that are not where the hash says. An entry is a hint.
 * A server returns what is not its own, so a wrong or lost entry costs one more question, and needs no lease.
 */
#pragma once

#include "balancer/state/table.h"

/*
 * One socket may have connections to several servers, so the start of a QUIC packet's CID is part of the key. nginx
 * starts all its CIDs alike, so there the connections of one socket share an entry, and ask more often.
 */
INLINE __u64 exception_key(__u32 flow_hash, __u32 cid_start)
{
	return mix((flow_hash | (__u64)cid_start << 32) ^ settings.hash_key[0]) | 1;
}

INLINE struct exception_row *exception_row(__u64 key)
{
	return lookup(&exceptions, scale(key >> 32, settings.exception_rows));
}

/* Returns WAYS if no entry of the row has the tag. */
GLOBAL __u64 way_with_tag(__u64 key, __u32 tag)
{
	const struct exception_row *row = exception_row(key);

	REPEAT(way, WAYS)
		if (row && row->tags.ways[way % WAYS] == tag)
			return way;
	return WAYS;
}

/* Returns the slot that was noted, which may be another server's by now, or 0. */
INLINE __u32 recall_exception(__u64 key)
{
	const struct exception_row *row = exception_row(key);

	return row && unlikely(has_tag(&row->tags, key)) ? row->servers[way_with_tag(key, (__u16)key) % WAYS] : 0;
}

GLOBAL int note_exception(__u64 key, __u32 server)
{
	struct exception_row *row = exception_row(key);
	__u64 way = way_with_tag(key, (__u16)key);

	if (way == WAYS)
		way = way_with_tag(key, 0);
	if (way == WAYS)
		way = bpf_get_prandom_u32();
	barrier_value(way);
	if (row) {
		row->servers[way % WAYS] = server;
		row->tags.ways[way % WAYS] = key;
	}
	return 0;
}
