/*
 * `learn_cids.search`. The agent offers a packet to each server at most once, so counting the packets that it may offer
 * bounds what any server gets. A source prefix may spend only as much as is still left in that second. So one prefix
 * gets half of the budget at most, and N that flood together leave one part in N + 1 for everybody else.
 */
#pragma once

#include "balancer/state/hashes.h"
#include "balancer/state/lease.h"

/* What is counted for each prefix. */
enum allowance { ALLOWANCE_OFFERS, ALLOWANCE_STRAYS };

/* A /24 or a /48. Prefixes that share an entry share their allowance. */
INLINE struct spending *prefix_spending(const struct packet *p, const enum allowance allowance)
{
	const struct address *source = &p->in.tuple.source;
	__u64 prefix = p->in.ipv6 ? source->word[0] << 16 : source->word[1] << 8;
	__u64 hash = finish_hash(keyed(prefix, 0) + keyed(p->service << 2 | allowance << 1 | p->in.ipv6, 4));

	return lookup(&search_prefixes, scale(hash >> 32, SEARCH_PREFIXES));
}

INLINE __u32 this_second(void)
{
	return now() / settings.ticks_per_second;
}

INLINE __u32 spent_in(struct spending *spending, __u32 second)
{
	if (spending->second != second)
		*spending = (struct spending){ .second = second };
	return READ_ONCE(spending->packets);
}

/* Returns whether the packet may be offered, and if so counts it. A refusal writes nothing, so a flood costs little. */
GLOBAL int spend_search_budget(void)
{
	const struct packet *p = current_packet();
	const struct service *service = p ? configured(p, &services, p->service) : NULL;
	struct searched_service *searched = p ? lookup(&search_services, p->service) : NULL;

	if (!service || !searched)
		return false;

	__u32 second = this_second(), spent = spent_in(&searched->spending, second);
	struct spending *prefix = spent < service->search_budget ? prefix_spending(p, ALLOWANCE_OFFERS) : NULL;

	if (!prefix || spent + spent_in(prefix, second) >= service->search_budget)
		return false;
	__sync_fetch_and_add(&searched->spending.packets, 1);
	__sync_fetch_and_add(&prefix->packets, 1);
	return true;
}
