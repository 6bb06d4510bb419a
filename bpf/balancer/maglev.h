/* The server for a packet that nothing else places. Every balancer of a fleet chooses alike. Reads p->in. */
#pragma once

#include "balancer/packet.h"
#include "lib/hash.h"

/* For the packet's protocol. */
INLINE enum availability availability_of(const struct packet *p, __u32 server)
{
	const struct server_use *use = configured(p, &availability, server);

	if (!use)
		return SERVER_FAILED;
	return is_tcp(p) ? use->availability[TRANSPORT_TCP] : use->availability[TRANSPORT_UDP];
}

INLINE __u32 maglev_hash(const struct packet *p)
{
	const struct tuple *tuple = &p->in.tuple;
	__u64 ports = *(__u32 *)&tuple->source_port;
	__u64 hash = hash_words(0, ports, tuple->source.word[0], tuple->source.word[1]);

	return hash_words(hash, tuple->destination.word[0], tuple->destination.word[1], 0);
}

/* Among the servers without a group. Returns the slot, or 0 if none takes new connections. */
INLINE __u32 hash_to_server(const struct packet *p, const struct service *service)
{
	__u64 index = scale(maglev_hash(p), service->maglev_size);

	index += bank_of(p->generation)->maglev_start;
	index += is_tcp(p) ? service->maglev_first[TRANSPORT_TCP] : service->maglev_first[TRANSPORT_UDP];

	const struct maglev_row *row = lookup(&maglev, index / 4);

	return row ? row->servers[index % 4] : 0;
}
