/*
 * Most packets repeat their flow's last CID, and can repeat its decision: no cipher, no state tables,
 * and nothing written that cores share. The cache is small enough to stay near the CPU, and each
 * configuration starts with an empty one.
 *
 * An entry holds for one epoch of about a second. So once an epoch each flow takes the long way,
 * which renews its leases.
 */
#pragma once

#include "flow.h"

union decision {
	struct {
		__u16 tag; /* picks the flow's entry from its set */
		__u16 server;
		__be16 nat_port;
		__u8 cid_length; /* the octets that the decision depends on, with DECIDED_BY_FLOW */
		__u8 epoch;
	};
	__u64 word;
};

#define DECIDED_BY_FLOW 0x80

INLINE struct shortcut_set *shortcuts_of(const struct packet *p)
{
	return element(&shortcuts, p->flow_tag >> 32 & settings.shortcut_mask);
}

/* Sets start their epochs at different ticks, so that the long way sees a steady trickle. */
INLINE __u64 epoch_of(const struct packet *p)
{
	return (now() + (p->flow_tag >> 32 & 0x3ff)) >> settings.epoch_shift;
}

/*
 * A keyed hash of all that the decision depends on. It covers the decision too, so if two CPUs write
 * an entry at once, the mixture matches nothing.
 */
INLINE __u64 fingerprint(const struct packet *p, const void *cid, __u64 decision)
{
	__u64 sum = keyed_cid(cid, decision >> 48, epoch_of(p));

	/* NAT has to notice when a client's packets start to come from another neighbour. */
	if (enabled(FEATURE_NAT | FEATURE_DNAT))
		sum += keyed(*(__u64 *)&p->last_hop, 8);
	return (sum + p->flow_tag) ^ decision;
}

/*
 * Each flow tries the ways in an order of its own, so that most find their entry at once, and the
 * CPU need not wait for memory to learn which it is. The first four lie in one cache line.
 */
INLINE struct shortcut *way_of(struct shortcut_set *set, const struct packet *p, __u64 attempt)
{
	__u64 offset = p->flow_tag >> 56 ^ attempt * sizeof(struct shortcut);

	pin(offset);
	return (void *)set + (offset & (SHORTCUT_WAYS - 1) * sizeof(struct shortcut));
}

INLINE struct shortcut *find_shortcut(const struct packet *p)
{
	struct shortcut_set *set = shortcuts_of(p);

#pragma unroll
	for (int attempt = 0; set && attempt < SHORTCUT_WAYS; attempt++) {
		struct shortcut *entry = way_of(set, p, attempt);

		if (likely(READ_ONCE(*(__u16 *)&entry->decision) == (__u16)p->flow_tag))
			return entry;
	}
	return NULL;
}

/* For a short header. Sets p->server, p->nat_port and p->outcome if it returns true. */
INLINE bool follow_shortcut(struct packet *p, const void *cid, const struct shortcut *entry)
{
	union decision decision = { .word = READ_ONCE(entry->decision) };
	__u64 expected = fingerprint(p, cid, decision.word);

	if (READ_ONCE(entry->check) != expected || (decision.cid_length & ~DECIDED_BY_FLOW) > p->cid_length)
		return false;
	p->server = decision.server;
	p->nat_port = decision.nat_port;
	p->outcome = decision.cid_length & DECIDED_BY_FLOW ? FORWARD_FLOW : FORWARD_CID;
	return true;
}

/* A full set keeps its flows, rather than have them all take turns at the long way. */
INLINE struct shortcut *vacant_shortcut(struct shortcut_set *set, const struct packet *p, __u8 epoch)
{
#pragma unroll
	for (int attempt = 0; attempt < SHORTCUT_WAYS; attempt++) {
		struct shortcut *entry = way_of(set, p, attempt);
		union decision held = { .word = entry->decision };

		if (!held.word || (__u8)(epoch - held.epoch) > 1)
			return entry;
	}
	return NULL;
}

/* After a packet has taken the long way, which may have outdated its flow's entry. */
GLOBAL int update_shortcut(void)
{
	const struct packet *p = current_packet();
	struct shortcut_set *set = p ? shortcuts_of(p) : NULL;

	if (!set)
		return 0;

	struct shortcut *entry = find_shortcut(p);

	/* A packet too short to decode says nothing about a longer one that starts alike. */
	if (!p->decisive_octets || p->decisive_octets > p->cid_length || p->outcome > FORWARD_FLOW) {
		if (entry)
			entry->decision = 0;
		return 0;
	}

	__u8 cid_length = p->decisive_octets | (p->outcome == FORWARD_CID ? 0 : DECIDED_BY_FLOW);
	union decision decision = { { p->flow_tag, p->server, p->nat_port, cid_length, epoch_of(p) } };

	if (!entry)
		entry = vacant_shortcut(set, p, decision.epoch);
	if (!entry)
		return 0;
	entry->decision = decision.word;
	entry->check = fingerprint(p, p->cid, decision.word);
	return 0;
}
