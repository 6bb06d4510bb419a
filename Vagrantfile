# A client, a balancer and two nginx servers on one private link, with Retry on. See docs/internals/testing.md.
require "fileutils"
require "securerandom"

# In the order of their start: the client comes last, and downloads through the balancer.
MACHINES = {
  "server1" => { role: "server", host_number: 21, memory: 512 },
  "server2" => { role: "server", host_number: 22, memory: 512 },
  "balancer" => { role: "balancer", host_number: 10, memory: 2048 },
  "client" => { role: "client", host_number: 2, memory: 512 },
}.freeze
ENV["VAGRANT_NO_PARALLEL"] = "1"

# Each server's secret for its Retry tokens, made once for each checkout. The balancer gets a copy of both.
HOST_KEYS = [21, 22].to_h { |number| [number, File.join(__dir__, ".vagrant", "192.0.2.#{number}.key")] }
HOST_KEYS.each_value do |path|
  next if File.exist?(path)

  FileUtils.mkdir_p(File.dirname(path))
  File.binwrite(path, SecureRandom.bytes(32), perm: 0o600)
end

Vagrant.configure("2") do |config|
  # Debian 13 has Node 20, and nginx and curl with HTTP/3.
  config.vm.box = "debian/trixie64"
  config.vm.synced_folder ".", "/vagrant", type: "rsync", rsync__exclude: %w[.git/ node_modules/ dist/]

  MACHINES.each do |name, settings|
    config.vm.define name do |machine|
      role = settings[:role]
      machine.vm.hostname = name
      machine.vm.network "private_network",
        auto_config: false,
        ip: "192.0.2.#{settings[:host_number]}",
        libvirt__network_name: "quiclb-lab",
        libvirt__forward_mode: "veryisolated",
        libvirt__dhcp_enabled: false,
        virtualbox__intnet: "quiclb-lab",
        virtualbox__nic_type: "virtio"

      machine.vm.provider("libvirt") { |libvirt| libvirt.memory = settings[:memory] }
      machine.vm.provider "virtualbox" do |virtualbox, override|
        override.vm.box = "bento/debian-13"
        virtualbox.memory = settings[:memory]
      end

      machine.vm.provision "shell", inline: "bash /vagrant/scripts/lab/install.sh #{role}"
      HOST_KEYS.each do |number, path|
        next unless role == "balancer" || number == settings[:host_number]

        machine.vm.provision "file", run: "always", source: path, destination: "/tmp/quiclb-lab/#{File.basename(path)}"
      end

      play = "bash /vagrant/scripts/lab/role.sh #{role} #{settings[:host_number]} $card"
      machine.vm.provision "shell", run: "always", inline: <<~SHELL
        set -e
        # The first card is Vagrant's own.
        card=$(ip -oneline link | awk -F ': ' '/link.ether/ { last = $2 } END { print last }')
        systemctl stop quiclb-lab 2>/dev/null || true
        #{role == "client" ? play : "systemd-run --unit quiclb-lab --collect #{play}"}
      SHELL
    end
  end
end
