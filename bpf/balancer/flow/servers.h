/* From the id of a server, which state keeps, to the server of today's configuration. */
#pragma once

#include "balancer/packet.h"
#include "lib/hash.h"

INLINE __u32 heir_at(const struct packet *p, __u32 bucket, __u32 id)
{
	const struct heir *heir = configured(p, &heirs, bucket & bank_of(p->generation)->heir_mask);

	return heir && heir->former_id == id && heir->service == p->service ? heir->server : 0;
}

GLOBAL int find_heir(__u32 id)
{
	const struct packet *p = current_packet();

	if (!p)
		return 0;

	__u64 hash = hash_words(bank_of(p->generation)->heir_seed, id, p->service, 0);

	return heir_at(p, first_bucket(hash), id) ?: heir_at(p, second_bucket(hash), id);
}

/* Returns the slot that the server has in the packet's service, or 0 if a reload has removed it. */
INLINE __u32 slot_of_id(const struct packet *p, __u32 id)
{
	return slot_in_service(p, server_with_id(p, id)) ?: (__u32)find_heir(id);
}
