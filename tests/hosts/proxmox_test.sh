#!/bin/bash
# The Proxmox VE plugin against a real reod, with QEMU's tools as the guests. Proxmox itself is a stand-in.
# shellcheck source=tests/cluster/lib.sh
source "$(dirname "$0")/../cluster/lib.sh"
# shellcheck source=tests/hosts/recipes.sh
source "$ROOT/tests/hosts/recipes.sh"

MODULES=$ROOT/deploy/proxmox

plugin() {
    perl -T -I "$ROOT/tests/hosts/stand_ins" -I "$MODULES" "$ROOT/tests/hosts/call_plugin.pl" "$@"
}

# configure KEY VALUE
configure() {
    jq --arg key "$1" --arg value "$2" '.[$key] = $value' storage.json >storage.new
    mv storage.new storage.json
}

# add_storage GATEWAY...
add_storage() {
    local name urls=''
    mkdir private
    for name; do urls+=${urls:+,}http://127.0.0.1:${API_PORT[$name]}; done
    on "$1" ctl token create proxmox --role admin >private/san.reo-token
    echo '{"pool": "tank", "reo-allow": "127.0.0.0/8"}' >storage.json
    configure reo-api "$urls"
}

serve_storage() {
    serve raid5 3 1M
    add_storage reod
}

# path_of DISK [SNAPSHOT]
path_of() {
    plugin path CONFIG "$1" ID "${2:-null}" | jq -r '.[0]'
}

# fill DISK BYTE
fill() {
    qemu-io -f raw -c "write -P $2 0 128k" "$(path_of "$1")"
}

# expect_filled DISK BYTE [SNAPSHOT]
expect_filled() {
    qemu-io -r -f raw -c "read -P $2 0 128k" "$(path_of "$1" "${3:-null}")"
}

snapshots_of() {
    query '[.items[].name | sub(".*@"; "")] | sort | join(" ")' snapshot list "tank/$1"
}

test_disks_are_made_listed_grown_and_freed() {
    local old_path options
    serve_storage
    expect_equal "$(plugin alloc_image ID CONFIG 100 raw null 8192)" '["vm-100-disk-0"]'
    expect_equal "$(plugin alloc_image ID CONFIG 100 raw null 529)" '["vm-100-disk-1"]'
    plugin alloc_image ID CONFIG 1000 raw vm-1000-cloudinit 4096
    expect_failure 'already exists' plugin alloc_image ID CONFIG 1000 raw vm-1000-cloudinit 4096
    fill vm-100-disk-0 7
    expect_json "$(plugin list_images ID CONFIG)" '.[0] | length == 3'
    expect_json "$(plugin list_images ID CONFIG 100)" '.[0] | map([.volid, .vmid, .size, .used, .format]) ==
        [["san:vm-100-disk-0", "100", 8388608, 131072, "raw"], ["san:vm-100-disk-1", "100", 544768, 0, "raw"]]'
    expect_json "$(plugin list_images ID CONFIG null '["san:vm-1000-cloudinit"]')" '.[0] | map(.vmid) == ["1000"]'
    expect_json "$(plugin status ID CONFIG)" \
        ".[0] == $(query .capacity_bytes pool show tank) and .[0] == .[1] + .[2] and .[3] == 1"

    plugin volume_resize CONFIG ID vm-100-disk-0 $((16 << 20)) 1
    expect_json "$(plugin volume_size_info CONFIG ID vm-100-disk-0)" '.[0:3] == [16777216, "raw", 131072]'
    options=$(plugin qemu_blockdev_options CONFIG ID vm-100-disk-0 10.0 '{}' | jq -c '{driver: "raw", file: .[0]}')
    qemu-io -c 'read -P 7 0 128k' -c 'read -P 0 15M 1M' "json:$options"

    old_path=$(path_of vm-100-disk-0)
    expect_equal "$(plugin rename_volume CONFIG ID vm-100-disk-0 200)" '["san:vm-200-disk-0"]'
    expect_equal "$(plugin path CONFIG vm-200-disk-0 ID)" "[\"$old_path\",\"200\",\"images\"]"
    plugin free_image ID CONFIG vm-200-disk-0
    plugin free_image ID CONFIG vm-200-disk-0
    plugin alloc_image ID CONFIG 100 raw vm-100-disk-0 8192
    expect_filled vm-100-disk-0 0
    expect_failure 'not found' qemu-img info "$old_path"
}

test_snapshots_templates_and_linked_clones() {
    local disk=vm-100-disk-0 template=base-100-disk-0
    serve_storage
    plugin alloc_image ID CONFIG 100 raw null 8192
    fill "$disk" 1
    plugin volume_snapshot CONFIG ID "$disk" first
    expect_failure 'already exists' plugin volume_snapshot CONFIG ID "$disk" first
    fill "$disk" 2
    plugin volume_snapshot CONFIG ID "$disk" second
    expect_failure 'third' plugin volume_rollback_is_possible CONFIG ID "$disk" third
    plugin volume_snapshot_rollback CONFIG ID "$disk" first
    expect_filled "$disk" 1
    expect_filled "$disk" 2 second
    expect_equal "$(snapshots_of "$disk")" 'first second'
    expect_equal "$(plugin clone_image CONFIG ID "$disk" 101 second)" '["vm-101-disk-0"]'
    plugin volume_snapshot_delete CONFIG ID "$disk" second
    expect_equal "$(snapshots_of "$disk")" first

    expect_failure 'only a template or a snapshot' plugin clone_image CONFIG ID "$disk" 102
    expect_equal "$(plugin volume_has_feature CONFIG clone ID "$disk")" '[0]'
    expect_equal "$(plugin create_base ID CONFIG "$disk")" "[\"$template\"]"
    expect_equal "$(plugin volume_has_feature CONFIG clone ID "$template")" '[1]'
    plugin clone_image CONFIG ID "$template" 102
    fill vm-102-disk-0 3
    expect_equal "$(plugin clone_image CONFIG ID "$template" 102)" '["vm-102-disk-1"]'
    expect_filled "$template" 1 first
    plugin free_image ID CONFIG "$template"
    expect_filled vm-101-disk-0 2
    expect_filled vm-102-disk-0 3
    expect_filled vm-102-disk-1 1
    expect_equal "$(query '.items | length' target list)" 4
}

test_a_disk_in_use_is_neither_freed_nor_rolled_back() {
    serve_storage
    plugin alloc_image ID CONFIG 100 raw null 8192
    plugin volume_snapshot CONFIG ID vm-100-disk-0 empty
    start_load "$(path_of vm-100-disk-0)"
    PLUGIN_PATIENCE=0.3 expect_failure 'connected' plugin free_image ID CONFIG vm-100-disk-0
    PLUGIN_PATIENCE=0.3 expect_failure 'connected' plugin volume_snapshot_rollback CONFIG ID vm-100-disk-0 empty
    # A guest that is just stopping is waited for.
    start rollback plugin volume_snapshot_rollback CONFIG ID vm-100-disk-0 empty
    stop_load
    finish rollback
    expect_filled vm-100-disk-0 0
}

test_the_options_take_effect() {
    local url
    serve_storage
    ctl class create tank/scratch --code raid0 --force
    configure reo-class scratch
    configure reo-allow 192.0.2.0/24
    plugin alloc_image ID CONFIG 100 raw null 8192
    expect_equal "$(query .class volume show tank/vm-100-disk-0)" scratch
    url=$(path_of vm-100-disk-0)
    expect_failure 'log in' qemu-img info "$url"
    configure reo-allow '192.0.2.0/24, 127.0.0.1'
    plugin activate_volume ID CONFIG vm-100-disk-0
    qemu-img info "$url"
    configure portal san.example:3261
    expect_equal "$(path_of vm-100-disk-0)" "iscsi://san.example:3261/${url#iscsi://*/}"
    expect_json "$(plugin check_config ID '{"shared": 0}' 0 1)" '.[0].shared == 1'
    expect_equal "$(API_VERSION=11 plugin api) $(API_VERSION=99 plugin api)" '[11] [15]'
}

test_mistakes_are_named_and_the_token_is_not() {
    local token text said
    serve_storage
    token=$(<private/san.reo-token)
    expect_failure 'raw, not as qcow2' plugin alloc_image ID CONFIG 100 qcow2 null 1024
    expect_failure 'must begin with vm-100-' plugin alloc_image ID CONFIG 100 raw vm-101-disk-0 1024
    expect_failure 'not the name of a disk' plugin free_image ID CONFIG vol
    expect_failure 'vm-1-disk-0' plugin path CONFIG vm-1-disk-0 ID
    configure pool 'no/such pool'
    expect_failure 'no/such pool' plugin free_image ID CONFIG vm-1-disk-0
    configure pool tank

    printf '\xef\xbb\xbf%s\r\n\r\n' "$token" >private/san.reo-token
    plugin activate_storage ID CONFIG
    for text in "token: $token" "${token}0" "$token"$'\n'"$token" ''; do
        echo "$text" >private/san.reo-token
        if said=$(plugin activate_storage ID CONFIG 2>&1); then fail "it took the token file: $text"; fi
        expect_match "$said" 'san.reo-token must hold one token|missing or wrong'
        [[ $said != *"$token"* ]] || fail 'an error shows the token'
    done
    rm private/san.reo-token
    expect_failure 'cannot read the API token from private/san.reo-token' plugin status ID CONFIG
    configure reo-api 127.0.0.1
    expect_failure 'reo-api takes URLs such as' plugin status ID CONFIG
}

# The manual's commands, up to where they need a node.
test_a_certificate_is_checked() {
    serve_storage
    ctl token revoke proxmox
    follow initiators.md 'Proxmox VE' '/^pvesm/Q; s|/etc/reo/||g; s|/etc/pve/priv/storage|private|'
    stop reod
    start_reod --tls-cert api.crt --tls-key api.key
    configure reo-api "https://127.0.0.1:${API_PORT[reod]}"
    plugin activate_storage ID CONFIG
    configure reo-api "https://localhost:${API_PORT[reod]}"
    expect_failure 'verification failed' plugin activate_storage ID CONFIG
    configure reo-api "https://127.0.0.1:${API_PORT[reod]}"
    rm private/san.reo-ca
    expect_failure 'certificate verify failed' plugin activate_storage ID CONFIG
}

test_another_gateway_takes_over() {
    cluster_up
    add_storage g1 g2
    plugin alloc_image ID CONFIG 100 raw null 8192
    fill vm-100-disk-0 5
    crash g1
    expect_equal "$(plugin alloc_image ID CONFIG 100 raw null 8192)" '["vm-100-disk-1"]'
    expect_match "$(path_of vm-100-disk-0)" ":${ISCSI_PORT[g2]}/"
    expect_filled vm-100-disk-0 5
    stop g2
    expect_failure "no REO gateway.*:${API_PORT[g1]}.*refused.*:${API_PORT[g2]}.*refused" plugin status ID CONFIG
}

test_the_package_holds_a_plugin_that_loads() {
    make -C "$ROOT" deb-proxmox DEB_DIR="$T"
    dpkg-deb --extract reo-proxmox_*_all.deb root
    expect_equal "$(MODULES=root/usr/share/perl5 plugin type)" '["reo"]'
    expect_match "$(dpkg-deb --field reo-proxmox_*.deb Depends)" libpve-storage-perl
}

# The plugin has no code that a sanitizer sees.
[[ -z ${SANITIZE:-} ]] || exit 0
run_tests "$@"
