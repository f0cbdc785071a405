# A Linux machine for macOS and Windows: `vagrant up`, `vagrant ssh`, then `cd /vagrant && ./dev demo`.
Vagrant.configure("2") do |config|
  config.vm.box = "bento/debian-12"

  config.vm.provider "virtualbox" do |machine|
    machine.cpus = 2
    machine.memory = 4096
  end

  # A shared folder may lack links and FIFOs, so the environment and the store live on the machine's disk.
  config.vm.provision "shell", privileged: false, inline: <<~'SHELL'
    set -e
    if ! grep -q HERMETIC_VENV ~/.profile; then
      echo 'export HERMETIC_VENV=~/.hermetic-venv HERMETIC_STORE=~/.hermetic-store' >> ~/.profile
      echo 'PATH=$HERMETIC_VENV/bin:$PATH' >> ~/.profile
    fi
    . ~/.profile
    bash /vagrant/dev setup
  SHELL
end
