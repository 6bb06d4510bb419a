/* The host's own sockets, and the services, win any port that a flow would share with them. Reads p->out. */
#pragma once

#include "balancer/parse/listener.h"

/* Whether a reply to the tuple of p->out would belong to a service, or to a socket of the host. */
GLOBAL int is_port_of_host(struct xdp_md *ctx)
{
	struct packet *p = current_packet();
	struct bpf_sock *socket;

	if (!enabled(FEATURE_NAT | FEATURE_DNAT) || !p)
		return true;

	const struct tuple *out = &p->out.tuple;
	struct bpf_sock_tuple *reply = &p->socket_query;

	if (find_listener(p, &out->source, out->source_port))
		return true;

	bool ipv6 = !is_ipv4(&out->destination);

	if (ipv6) {
		__builtin_memcpy(reply->ipv6.saddr, &out->destination, sizeof(struct address));
		__builtin_memcpy(reply->ipv6.daddr, &out->source, sizeof(struct address));
		reply->ipv6.sport = out->destination_port;
		reply->ipv6.dport = out->source_port;
	} else {
		reply->ipv4.saddr = to_ipv4(&out->destination);
		reply->ipv4.daddr = to_ipv4(&out->source);
		reply->ipv4.sport = out->destination_port;
		reply->ipv4.dport = out->source_port;
	}
	if (is_tcp(p))
		socket = bpf_sk_lookup_tcp(ctx, reply, ipv6 ? sizeof(reply->ipv6) : sizeof(reply->ipv4), BPF_F_CURRENT_NETNS, 0);
	else
		socket = bpf_sk_lookup_udp(ctx, reply, ipv6 ? sizeof(reply->ipv6) : sizeof(reply->ipv4), BPF_F_CURRENT_NETNS, 0);
	if (!socket)
		return false;
	bpf_sk_release(socket);
	return true;
}
