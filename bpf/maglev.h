/* The server for a packet that nothing else places. Every balancer of a fleet chooses alike. */
#pragma once

#include "hash.h"
#include "packet.h"

/* Returns the server's slot, or 0 if none takes new connections. */
INLINE __u32 hash_to_server(const struct packet *p, const struct service *service)
{
	const struct tuple *tuple = &p->in.tuple;
	__u64 ports = *(__u32 *)&tuple->source_port;
	__u64 hash = hash_words(0, ports, tuple->source.word[0], tuple->source.word[1]);

	hash = hash_words(hash, tuple->destination.word[0], tuple->destination.word[1], 0);

	__u64 place = service->maglev_first + scale(hash, service->maglev_size);
	const struct maglev_row *row = element(&maglev, place / 4);

	return row ? row->servers[place % 4] : 0;
}
