/* Which service, if any, listens on an address and port. */
#pragma once

#include "balancer/packet.h"
#include "lib/hash.h"

/* The port under which the tables have a listener on this one. */
INLINE __be16 listener_port(const struct packet *p, __be16 port)
{
	return enabled(FEATURE_PORT_RANGES) ? first_of_group(configured(p, &port_groups, port_group_index(port)), port) : port;
}

INLINE __u32 listener_at(const struct packet *p, __u32 bucket, const struct address *address, __be16 port)
{
	const struct listener *listener = configured(p, &listeners, bucket & settings.listener_mask);

	if (!listener || listener->port != port || !same_address(&listener->address, address))
		return 0;
	return listener->address_slot << 16 | listener->service;
}

/* Returns `address_slot << 16 | service`, or 0. */
INLINE __u32 find_listener(const struct packet *p, const struct address *address, __be16 port)
{
	port = listener_port(p, port);

	__u64 hash = hash_words(settings.listener_seed, port, address->word[0], address->word[1]);

	return listener_at(p, first_bucket(hash), address, port) ?: listener_at(p, second_bucket(hash), address, port);
}

/* Returns the service's slot, or 0. A loopback address is never served to the network. */
INLINE __u32 find_service(const struct packet *p, const struct address *address, __be16 port)
{
	__u32 service = find_listener(p, address, port) & 0xffff;

	if (unlikely(service & LISTENER_LOOPBACK))
		return settings.link.loopback ? service & ~LISTENER_LOOPBACK : 0;
	return service;
}
