/* The tables whose key is a hash: learned CIDs, handshakes, admissions and searches. */
#pragma once

#include "balancer/state/evict.h"

INLINE __u64 record_key(__u64 hash)
{
	return hash << 8 >> 8;
}

GLOBAL __u32 find_record_in(__u32 table, __u32 index, __u64 hash)
{
	const struct record_set *set = record_set_at(table, index);

	if (!set || !has_tag(&set->tags, hash))
		return NO_ENTRY;
	REPEAT(way, WAYS)
		if (set->tags.ways[way % WAYS] == (__u16)hash && set->records[way % WAYS].key == record_key(hash))
			return index * WAYS + way;
	return NO_ENTRY;
}

/* Returns the id of the record with this hash, which may have lapsed, or NO_ENTRY. */
INLINE __u32 find_record(enum table table, __u64 hash)
{
	__u32 id = find_record_in(table, first_set(&settings.tables[table], hash), hash);

	return id != NO_ENTRY ? id : find_record_in(table, second_set(&settings.tables[table], hash), hash);
}

/* For the tables whose records all have one lifetime. */
INLINE struct record *live_record_at(enum table table, __u32 id)
{
	struct record *record = record_at(table, id);

	return record && is_live(&record->lease, settings.tables[table].lifetime) ? record : NULL;
}

/* Returns the record with this hash or else a new one, or NULL. The caller fills it, and sets its lease last. */
INLINE struct record *provide_record(enum table table, __u64 hash)
{
	__u32 id = find_record(table, hash);
	struct record *record = record_at(table, id != NO_ENTRY ? id : claim_entry(table, hash));

	if (record)
		record->key = record_key(hash);
	return record;
}
