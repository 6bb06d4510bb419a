/*
 * The NAT table, which serves both directions. Each server address and port has a window of 65,536
 * entries, indexed by our port: a reply goes straight to its entry, and a client's packet tries the
 * few ports that its hash gives. `dnat` keeps the client's port, and hashes in both directions.
 */
#pragma once

#include "lease.h"
#include "listener.h"

#define TRANSLATION_ATTEMPTS 16
#define DNAT_TAG 2

/* Holds an entry whose port cannot be used, so that lookups step over it. No flow's tag is even. */
#define UNUSABLE_TAG 4

INLINE __be16 server_port(const struct server *server, __be16 service_port)
{
	return server->port ?: service_port;
}

INLINE __u32 nat_window(const struct address *server, __be16 port)
{
	return stir(server->word[0] ^ stir(server->word[1] + port));
}

INLINE struct translation *nat_entry(__u32 window, __u32 port)
{
	return element(&translations, (window + port) & settings.table_mask);
}

/* Leaves the port that goes with the entry in p->nat_port. */
INLINE struct lease *nat_place(struct packet *p, __u64 tag, __u32 attempt)
{
	const volatile struct port_pool *pool = &settings.nat_ports;
	__u32 port = pool->first + scale(probe_hash(tag, attempt), pool->count);

	if (port >= pool->gap_first)
		port += pool->gap_length;
	p->nat_port = bpf_htons(port);
	return (struct lease *)nat_entry(p->nat_window, port);
}

INLINE struct lease *dnat_place(struct packet *p __attribute__((unused)), __u64 tag, __u32 attempt)
{
	return place_in(&translations, tag, attempt);
}

INLINE __u64 nat_tag(const struct packet *p, const struct server *server)
{
	return (stir(p->flow_tag + server->id) | 1) & ~DNAT_TAG;
}

/* `tuple` is from the client to the server. */
INLINE __u64 dnat_tag(const struct tuple *tuple, bool ipv6)
{
	return tuple_tag(tuple, ipv6) | DNAT_TAG;
}

/* Sets the tuple of p->out to what the server sees of the client's packet p->in. */
INLINE void address_to_server(struct packet *p, const struct server *server, bool dnat)
{
	struct tuple *out = &p->out.tuple;

	out->source.word[0] = dnat ? p->in.tuple.source.word[0] : server->source.word[0];
	out->source.word[1] = dnat ? p->in.tuple.source.word[1] : server->source.word[1];
	out->source_port = dnat ? p->in.tuple.source_port : p->nat_port;
	out->destination = server->address;
	out->destination_port = server_port(server, p->in.tuple.destination_port);
}

/* For the client's packet p->in. Sets the tuple of p->out too. */
INLINE struct translation *find_translation(struct packet *p, const struct server *server, const bool dnat)
{
	address_to_server(p, server, dnat);
	if (dnat)
		return find_lease(dnat_place, TRANSLATION_ATTEMPTS, p, dnat_tag(&p->out.tuple, p->in.ipv6));

	p->nat_window = nat_window(&server->address, p->out.tuple.destination_port);

	struct translation *entry = find_lease(nat_place, TRANSLATION_ATTEMPTS, p, nat_tag(p, server));

	p->out.tuple.source_port = p->nat_port;
	return entry;
}

/* Servers and firewalls drop what comes from the ports of well-known reflectors. */
INLINE bool is_reflector_port(__u16 port)
{
	return port == 1900 || port == 3702 || port == 5353 || port == 5355 || port == 11211 || port == 27015;
}

/* Whether a reply to the tuple of p->out would belong to a service, or to a socket of the host. */
GLOBAL int is_port_taken(struct xdp_md *ctx, int ipv6)
{
	const struct packet *p = current_packet();
	struct bpf_sock_tuple reply = {};
	struct bpf_sock *socket;

	if (!enabled(FEATURE_NAT) || !p)
		return true;

	const struct tuple *out = &p->out.tuple;

	if (is_reflector_port(bpf_ntohs(out->source_port)) || find_listener(&out->source, out->source_port))
		return true;
	if (ipv6) {
		__builtin_memcpy(reply.ipv6.saddr, &out->destination, sizeof(struct address));
		__builtin_memcpy(reply.ipv6.daddr, &out->source, sizeof(struct address));
		reply.ipv6.sport = out->destination_port;
		reply.ipv6.dport = out->source_port;
		socket = bpf_sk_lookup_udp(ctx, &reply, sizeof(reply.ipv6), BPF_F_CURRENT_NETNS, 0);
	} else {
		reply.ipv4.saddr = to_ipv4(&out->destination);
		reply.ipv4.daddr = to_ipv4(&out->source);
		reply.ipv4.sport = out->destination_port;
		reply.ipv4.dport = out->source_port;
		socket = bpf_sk_lookup_udp(ctx, &reply, sizeof(reply.ipv4), BPF_F_CURRENT_NETNS, 0);
	}
	if (!socket)
		return false;
	bpf_sk_release(socket);
	return true;
}

/* A reply ignores an entry that has no server, so the server goes in last. */
INLINE void fill_translation(struct translation *entry, const struct packet *p, __u32 server_id)
{
	entry->server = 0;
	barrier();
	entry->client = p->in.tuple.source;
	entry->client_port = p->in.tuple.source_port;
	entry->service = p->in.tuple.destination;
	entry->service_port = p->in.tuple.destination_port;
	entry->last_hop = p->last_hop;
	barrier();
	entry->server = server_id;
}

GLOBAL int claim_nat_entry(__u64 tag, __u32 idle_ticks)
{
	struct packet *p = current_packet();

	return enabled(FEATURE_NAT) && p && claim_lease(nat_place, TRANSLATION_ATTEMPTS, p, tag, idle_ticks);
}

/* Returns whether it found a port, which it leaves in p->out. */
GLOBAL int try_nat_port(struct xdp_md *ctx, __u32 idle_ticks)
{
	struct packet *p = current_packet();
	const struct server *server = p ? element(&servers, p->server) : NULL;

	if (!enabled(FEATURE_NAT) || !server || !claim_nat_entry(nat_tag(p, server), idle_ticks))
		return false;

	struct translation *entry = find_translation(p, server, false);

	if (!entry)
		return false;
	if (is_port_taken(ctx, server->ipv6)) {
		entry->server = 0;
		entry->lease.tag = UNUSABLE_TAG;
		renew(&entry->lease, idle_ticks);
		return false;
	}
	fill_translation(entry, p, server->id);
	return true;
}

/* Tries again when a port turns out to be taken, or another CPU wins the entry. */
GLOBAL int create_nat_entry(struct xdp_md *ctx, __u32 idle_ticks)
{
	for (__u64 i = 0; i < 4; i++)
		if (try_nat_port(ctx, idle_ticks))
			return true;
	return false;
}

GLOBAL int create_dnat_entry(__u32 server_id, __u32 idle_ticks)
{
	struct packet *p = current_packet();

	if (!enabled(FEATURE_DNAT) || !p)
		return false;

	__u64 tag = dnat_tag(&p->out.tuple, p->in.ipv6);
	struct translation *entry = claim_lease(dnat_place, TRANSLATION_ATTEMPTS, p, tag, idle_ticks);

	if (entry)
		fill_translation(entry, p, server_id);
	return entry != NULL;
}

/* Returns the entry that p->in would be a reply on; the caller checks that it comes from its server. */
INLINE struct translation *find_reply_translation(struct packet *p, const bool dnat)
{
	const struct tuple *in = &p->in.tuple;

	if (dnat) {
		struct tuple request = *in;

		reverse(&request);
		return find_lease(dnat_place, TRANSLATION_ATTEMPTS, p, dnat_tag(&request, p->in.ipv6));
	}

	struct translation *entry = nat_entry(nat_window(&in->source, in->source_port), bpf_ntohs(in->destination_port));

	return entry && !(entry->lease.tag & DNAT_TAG) && is_live(&entry->lease) ? entry : NULL;
}
