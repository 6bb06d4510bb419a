/* The server whose SID a CID carries. Reads p->cid; writes p->sid_octets. */
#pragma once

#include "balancer/packet.h"
#include "lib/cid/decode.h"

INLINE __u32 cid_config_index(const struct service *service, __u64 first_word)
{
	return service->cid_configs[(first_word & 0xff) >> service->config_shift & 7];
}

INLINE __u32 route_by_sid(struct packet *p, const struct service *service)
{
	__u32 index = cid_config_index(service, p->cid[0]);
	const struct cid_config *config = configured(p, &cid_configs, index);

	/* Entry 0 stands for no config, and has the length of the first octet alone. */
	p->sid_octets = config ? config->cid_length : 1;
	return index ? server_named_by(banked_index(p, index), p->cid_length, p->cid[0], p->cid[1], p->cid[2]) : 0;
}
