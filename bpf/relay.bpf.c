/*
 * Transmits, from tc ingress, the frames that XDP has rewritten and cannot send itself: to and from
 * loopback, and between links that are not both native. Unlike XDP, this path also segments them and
 * finishes their checksums where the device cannot.
 */
#include <linux/pkt_cls.h>

#include "relay.h"
#include "shared.h"

CONSTANT struct link links[MAX_LINKS] = {};

SEC("tc")
int quiclb_relay(struct __sk_buff *skb)
{
	struct ethhdr *eth = (void *)(long)skb->data;

	if ((void *)(eth + 1) > (void *)(long)skb->data_end || !has_relay_mark(eth))
		return TC_ACT_UNSPEC;

	const volatile struct link *link = &links[*relay_slot(eth) % MAX_LINKS];

	copy_mac(eth->h_source, link->mac);
	if (!link->loopback)
		return bpf_redirect(link->ifindex, 0);

	/* Entering as if received drops the route that a looped-back packet still carries. */
	copy_mac(eth->h_dest, link->mac);
	return bpf_redirect(link->ifindex, BPF_F_INGRESS);
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
