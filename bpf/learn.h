/* CIDs that name no server, remembered so that they still find theirs from a new address. */
#pragma once

#include "lease.h"
#include "quic.h"

#define LEARNED_ATTEMPTS 8

/* Shorter CIDs collide too often to route by. */
#define MIN_LEARNED_LENGTH 4

INLINE struct lease *learned_place(struct packet *p __attribute__((unused)), __u64 tag, __u32 attempt)
{
	return place_in(&learned_cids, tag, attempt);
}

INLINE __u64 learned_tag(const struct packet *p, __u32 length)
{
	return make_tag(keyed_cid(p->cid, length, p->service << 8 | length));
}

INLINE bool can_learn(const struct packet *p, __u32 length)
{
	return enabled(FEATURE_LEARN) && length >= MIN_LEARNED_LENGTH && length <= p->cid_length;
}

/* Returns the slot of the server known for the CID's first `length` octets, or 0. */
GLOBAL int recall_cid(__u32 length, __u32 idle_ticks)
{
	struct packet *p = current_packet();

	if (!p || !can_learn(p, length))
		return 0;

	struct learned_cid *entry = find_lease(learned_place, LEARNED_ATTEMPTS, p, learned_tag(p, length));
	const struct server *server = entry ? server_with_id(entry->server) : NULL;

	if (!server || server->service != p->service)
		return 0;
	renew(&entry->lease, idle_ticks);
	return server->id & 0xffff;
}

/* With no handshake to give the length, tries those seen so far. Returns length << 16 | slot, or 0. */
GLOBAL int recall_cid_of_any_length(__u32 idle_ticks)
{
	const struct runtime *live = element(&runtime, 0);

	if (!enabled(FEATURE_LEARN) || !live)
		return 0;
	for (__u64 length = MAX_CID_LENGTH; length >= MIN_LEARNED_LENGTH; length--) {
		__u32 server = READ_ONCE(live->cid_lengths) >> length & 1 ? recall_cid(length, idle_ticks) : 0;

		if (server)
			return length << 16 | server;
	}
	return 0;
}

/* The first claim stands for as long as it is used, so that no stranger can re-point a CID. */
GLOBAL int learn_cid(__u32 length, __u32 server_id, __u32 idle_ticks)
{
	struct packet *p = current_packet();
	struct runtime *live = element(&runtime, 0);

	if (!p || !live || !can_learn(p, length))
		return 0;

	__u64 tag = learned_tag(p, length);
	struct learned_cid *entry = find_lease(learned_place, LEARNED_ATTEMPTS, p, tag);

	if (entry && server_with_id(entry->server))
		return 0;
	if (!entry)
		entry = claim_lease(learned_place, LEARNED_ATTEMPTS, p, tag, idle_ticks);
	if (!entry) {
		count_event(p, EVENT_CID_TABLE_FULL);
		return 0;
	}
	entry->server = server_id;
	if (!(live->cid_lengths >> length & 1))
		live->cid_lengths |= 1 << length;
	count_event(p, EVENT_CIDS_LEARNED);
	return 0;
}

/* A server's long header carries, as its SCID, the CID that the client will use. */
GLOBAL int learn_from_reply(struct xdp_md *ctx, __u32 server_id, __u32 idle_ticks)
{
	struct packet *p = current_packet();

	/* Version Negotiation only echoes what the client chose. */
	if (!enabled(FEATURE_LEARN) || !p || !long_header_version(ctx, p))
		return 0;
	take_cid(ctx, p, long_header_scid(ctx, p));
	return learn_cid(p->cid_length, server_id, idle_ticks);
}
