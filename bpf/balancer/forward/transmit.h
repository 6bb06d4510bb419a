/* The last step of every path out: the Ethernet header, and the way off this link. */
#pragma once

#include "balancer/parse/parse.h"

INLINE bool push_vlan_tag(struct xdp_md *ctx, __u16 vlan)
{
	if (bpf_xdp_adjust_head(ctx, -(int)sizeof(struct vlan_tag)))
		return false;

	struct ethhdr *eth = frame_start(ctx);
	struct vlan_tag *tag = (void *)(eth + 1);

	if ((void *)(tag + 1) > frame_end(ctx))
		return false;
	eth->h_proto = bpf_htons(ETH_P_8021Q);
	tag->control = bpf_htons(vlan);
	return true;
}

INLINE const volatile struct link *link_of(__u64 hop)
{
	const volatile struct link *link = &settings.links[hop >> 60];

	/* Or clang may keep the index on the stack, where Linux 5.7 forgets its bounds. */
	barrier_value(link);
	return link;
}

INLINE struct ethhdr *address_frame(struct xdp_md *ctx, __u64 hop, const volatile struct link *link)
{
	struct ethhdr *eth = frame_start(ctx);

	if ((void *)(eth + 1) > frame_end(ctx))
		return NULL;
	*(__u64 *)eth = hop;
	copy_mac(eth->h_source, link->mac);
	return eth;
}

INLINE void hand_to_relay(struct ethhdr *eth, struct relay_order order)
{
	mark_for_relay(eth, order);

	struct kernel_handoffs *counts = lookup(&kernel_handoffs, 0);

	if (counts)
		counts->to_relay++;
}

INLINE bool needs_relay(const struct packet *p)
{
	return settings.link.relays || (p->relay_task && enabled(FEATURE_RELAY));
}

/* Sends the untagged frame that reframe() left. `hop` is a struct hop, read as one word. */
INLINE int transmit(struct xdp_md *ctx, struct packet *p, __u64 hop)
{
	/* Most frames leave by the interface that they came by. */
	if (likely(hop >> 48 == settings.link_slot << 12 && !needs_relay(p) && !p->injected))
		return address_frame(ctx, hop, &settings.link) ? XDP_TX : drop(p, DROP_INTERNAL);

	const volatile struct link *link = link_of(hop);
	__u16 vlan = hop >> 48 & VLAN_ID, slot = hop >> 60;

	if (enabled(FEATURE_VLAN) && vlan && !push_vlan_tag(ctx, vlan))
		return drop(p, DROP_NO_HEADROOM);

	struct ethhdr *eth = address_frame(ctx, hop, link);

	if (!eth)
		return drop(p, DROP_INTERNAL);

	/* The agent's tap runs generic XDP, which can redirect to any device. */
	if (unlikely(p->injected)) {
		/* The tap took it for another host's frame. Loopback would keep that verdict; the relay clears it. */
		if (link->loopback)
			hand_to_relay(eth, (struct relay_order){ slot, p->relay_task, p->displacement });
		return bpf_redirect(link->ifindex, 0);
	}

	bool same_link = slot == settings.link_slot;
	bool redirects = settings.link.native && link->native && !link->relays;

	if (enabled(FEATURE_RELAY) && (needs_relay(p) || !(same_link || redirects))) {
		hand_to_relay(eth, (struct relay_order){ slot, p->relay_task, p->displacement });
		return XDP_PASS;
	}
	return likely(same_link) ? XDP_TX : bpf_redirect(link->ifindex, 0);
}

/* The end of a fast path. The outcome is counted last, as sending may turn it into a drop. */
INLINE int transmit_and_count(struct xdp_md *ctx, struct packet *p, __u64 hop)
{
	int action = transmit(ctx, p, hop);

	count_outcome(p);
	return action;
}
