/* Which service, if any, listens on an address and port. */
#pragma once

#include "hash.h"
#include "packet.h"

INLINE __u32 service_at(__u32 place, const struct address *address, __be16 port)
{
	const struct listener *listener = element(&listeners, place & settings.listener_mask);

	return listener && listener->port == port && same_address(&listener->address, address) ? listener->service : 0;
}

INLINE __u32 find_listener(const struct address *address, __be16 port)
{
	__u64 hash = hash_words(settings.listener_seed, port, address->word[0], address->word[1]);

	return service_at(first_place(hash), address, port) ?: service_at(second_place(hash), address, port);
}

/* Returns the service's slot, or 0. A loopback address is never served to the network. */
INLINE __u32 find_service(const struct address *address, __be16 port)
{
	__u32 service = find_listener(address, port);

	if (unlikely(service & LISTENER_LOOPBACK))
		return settings.link.loopback ? service & ~LISTENER_LOOPBACK : 0;
	return service;
}
