# "make dist" runs nfpm in this directory, and sets the variables.
name: tapmld
arch: ${GOARCH}
version: ${DEB_VERSION}
version_schema: none
section: net
priority: optional
maintainer: The tapmld maintainers <tapmld@users.noreply.github.com>
homepage: https://github.com/tapmld/tapmld
description: |-
  IPv6 multicast listener, querier and proxy (MLDv2)
  tapmld joins multicast channels with source filters and records them. As a
  proxy, it forwards multicast between links, and to the peers of a VPN.
depends:
  - procps # The unit reloads with /bin/kill.
umask: 0o022
contents:
  - { src: "${BINARY}", dst: /usr/bin/tapmld, expand: true, file_info: { mode: 0o755 } }
  - { src: "${GENERATED}/*.1.gz", dst: /usr/share/man/man1/, expand: true, file_info: &readable { mode: 0o644 } }
  - { src: "${GENERATED}/bash", dst: /usr/share/bash-completion/completions/tapmld, expand: true, file_info: *readable }
  - { src: "${GENERATED}/zsh", dst: /usr/share/zsh/vendor-completions/_tapmld, expand: true, file_info: *readable }
  - { src: "${GENERATED}/fish", dst: /usr/share/fish/vendor_completions.d/tapmld.fish, expand: true, file_info: *readable }
  - { src: tapmld.service, dst: /usr/lib/systemd/system/tapmld.service, file_info: *readable }
  - { src: proxy.conf, dst: /etc/tapmld/proxy.conf, type: config|noreplace, file_info: *readable }
scripts:
  postinstall: postinst
  preremove: prerm
