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
INLINE __u64 fingerprint(const struct packet *p, __u64 decision)
{
	__u64 cid[3];

	cid_prefix(p, decision >> 48, cid);

	__u64 sum = keyed(cid[0], 5) + keyed(cid[1], 6) + keyed(cid[2] | epoch_of(p) << 32, 7);

	/* NAT has to notice when a client's packets start to come from another neighbour. */
	if (enabled(FEATURE_NAT | FEATURE_DNAT))
		sum += keyed(*(__u64 *)&p->last_hop, 8);
	return (sum + p->flow_tag) ^ decision;
}

INLINE struct shortcut *find_shortcut(const struct packet *p)
{
	struct shortcut_set *set = shortcuts_of(p);

#pragma unroll
	for (int way = 0; way < SHORTCUT_WAYS; way++)
		if (set && (__u16)set->ways[way].decision == (__u16)p->flow_tag)
			return &set->ways[way];
	return NULL;
}

/* For a short header. Sets p->server, p->nat_port and p->outcome if it returns true. */
INLINE bool follow_shortcut(struct packet *p, const struct shortcut *entry)
{
	union decision decision = { .word = READ_ONCE(entry->decision) };

	if (entry->check != fingerprint(p, decision.word) || (decision.cid_length & ~DECIDED_BY_FLOW) > p->cid_length)
		return false;
	p->server = decision.server;
	p->nat_port = decision.nat_port;
	p->outcome = decision.cid_length & DECIDED_BY_FLOW ? FORWARD_FLOW : FORWARD_CID;
	return true;
}

/* The first way that is not in use, so that lookups mostly end at the first; else any. */
INLINE struct shortcut *vacant_shortcut(struct shortcut_set *set, __u8 epoch)
{
#pragma unroll
	for (int way = 0; way < SHORTCUT_WAYS; way++) {
		union decision held = { .word = set->ways[way].decision };

		if (!held.word || (__u8)(epoch - held.epoch) > 1)
			return &set->ways[way];
	}
	return &set->ways[bpf_get_prandom_u32() % SHORTCUT_WAYS];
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
		entry = vacant_shortcut(set, decision.epoch);
	entry->decision = decision.word;
	entry->check = fingerprint(p, decision.word);
	return 0;
}
